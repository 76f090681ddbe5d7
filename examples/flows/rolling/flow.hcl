variable "tenants" {
  type    = list(string)
  default = ["acme", "globex", "initech"]
}

# These keys are read as if they stood in the wait, so each tenant has its own.
probe "health" {
  command  = ["./health", each.key, task.restart.socket]
  schema   = { state = enum("starting", "serving", "broken") }
  interval = "200ms"
  timeout  = "1min"
}

# One tenant at a time. If one does not pass its gate, the rest are left alone.
formula "tenant" {
  for_each = var.tenants
  in_order = true

  task "restart" { restart = "tenant@${each.key}" }

  wait "gate" {
    target    = probe.health
    until     = probe.health.state == "serving"
    fail_when = probe.health.state == "broken"
  }
}

output "pids" {
  value = { for name, restart in formula.tenant.task.restart : name => restart.pid }
}
