service "web" {
  command   = ["gunicorn", "--bind", "unix:${socket}", "--threads", "8", "guestbook:app"]
  cwd       = "."
  data_dir  = "/srv/web/${instance}"
  ready     = "http:/healthz"
  stop_mode = "main"

  health_check  = "http:/healthz"
  idle_timeout  = "10min"
  max_instances = 100
  max_starting  = 4
}

gateway {
  listen = "127.0.0.1:8080"
  route "web" {
    host   = "{instance}.localhost"
    create = true
  }
}
