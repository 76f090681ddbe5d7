# Redis stands in for the database, since it needs no set-up.
service "postgres" {
  command = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", ""]
}
