service "store" {
  command    = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", "60", "1"]
  cwd        = "/srv/store"
  autostart  = true
  restart    = "on-failure"
  kill_grace = "40s"
}
