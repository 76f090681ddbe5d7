service "tenant" {
  command = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", ""]
}
