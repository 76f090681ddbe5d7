service "ssh" {
  command = [
    "ssh", "-M", "-N", "-S", socket,
    "-o", "ControlPersist=no",
    "-o", "BatchMode=yes",
    "-o", "ServerAliveInterval=15",
    "--", instance,
  ]
  idle_timeout = "10min"
}
