# Brings up Redis, seeds it, and reads from it once a gate has seen the data.

variable "greeting" { default = "hello" }

formula "cache" {
  task "server" { ensure = "cache" }

  task "seed" {
    command = ["redis-cli", "-s", task.server.socket, "mset", "greeting", var.greeting, "a", "1", "b", "2"]
  }
}

formula "app" {
  depends_on = [formula.cache]

  health_gate {
    command  = ["redis-cli", "-s", formula.cache.task.server.socket, "dbsize"]
    expect   = "3"
    interval = "200ms"
    timeout  = "30s"
  }

  task "greet" {
    command = ["redis-cli", "-s", formula.cache.task.server.socket, "get", "greeting"]
  }
}
