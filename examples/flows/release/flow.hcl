# Migrates a database, waits for a certificate and a person's approval, and
# publishes. The scripts beside this file stand in for the outside world.

variable "domain" { default = "example.org" }

probe "cert" {
  command  = ["./cert-status", var.domain]
  schema   = { status = enum("PENDING", "ISSUED", "FAILED"), arn = string, days_left = number }
  interval = "1s"
  timeout  = "75min"
}

formula "storage" {
  task "db" { ensure = "postgres@main" }
  task "migrate" { command = ["./migrate", task.db.socket] }
}

formula "edge" {
  depends_on = [formula.storage]

  health_gate {
    command = "./count-nodes"
    expect  = "3"
    timeout = "2min"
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
    expires = "24h"
  }

  task "publish" { command = ["./publish", wait.issued.arn, task.approval.result.ticket] }
}
