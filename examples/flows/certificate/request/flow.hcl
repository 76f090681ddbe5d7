variable "domain" {}

# The order does not exist until the task has placed it.
probe "order" {
  command  = ["./authority", "status", formula.certificate.task.order.result.id]
  schema   = { status = enum("PENDING", "ISSUED", "REFUSED"), path = optional(string) }
  interval = "500ms"
}

formula "certificate" {
  task "key" { command = ["./new-key", var.domain] }

  task "order" {
    command = ["./authority", "order"]
    stdin   = task.key.stdout
  }

  wait "issued" {
    target    = probe.order
    until     = probe.order.status == "ISSUED"
    fail_when = probe.order.status == "REFUSED"
  }
}

output "path" { value = formula.certificate.wait.issued.path }
