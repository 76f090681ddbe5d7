variable "domain" { default = "secret.example.org" }
variable "patience" { default = "90min" }

probe "cert" {
  command  = ["./cert-status", var.domain]
  schema   = { status = enum("PENDING", "ISSUED", "FAILED"), arn = string, days_left = number }
  interval = "5s"
  timeout  = "75min"
}

formula "storage" {
  task "db" { ensure = "postgres@main" }
  task "migrate" { command = ["./migrate", task.db.socket] }
}

formula "edge" {
  depends_on = [formula.storage]

  task "publish" { command = ["./publish", wait.issued.arn, task.approval.result.ticket] }

  health_gate {
    command = "./count-nodes"
    expect  = "3"
  }

  task "dns" { command = ["./publish-record", var.domain] }

  wait "issued" {
    target     = probe.cert
    until      = probe.cert.status == "ISSUED"
    fail_when  = probe.cert.status == "FAILED"
    depends_on = [task.dns]
  }

  task "approval" {
    command = ["./open-ticket"]
    async   = true
  }

  wait "proxy" {
    target  = service["proxy@${var.domain}"]
    timeout = var.patience
    until = (
      # Either will do.
      service["proxy@${var.domain}"].state == "ready" ||
      service["proxy@${var.domain}"].generation > 3
    )
  }
}

formula "undo" {
  parallel = false
  after "edge" { condition = "failed" }

  task "dns" { command = ["./withdraw-record", var.domain] }
  task "page" { command = ["./page"] }
}
