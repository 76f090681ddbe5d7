variable "domain" { default = "example.org" }

formula "site" {
  task "certificate" {
    flow = "./request"
    vars = { domain = var.domain }
  }

  # The child's output uses its wait, so by now the certificate has been issued.
  task "install" { command = ["cp", task.certificate.result.path, "world/site.pem"] }

  task "inspect" {
    command    = ["openssl", "x509", "-in", "world/site.pem", "-noout", "-subject"]
    depends_on = [task.install]
  }
}

output "subject" { value = formula.site.task.inspect.stdout }
