service "browser" {
  command  = ["chromium", "--headless", "--user-data-dir=${data_dir}", "--remote-debugging-port=${port}"]
  data_dir = "/srv/browser/${instance}"
  port     = "auto"
  ready    = "http:/json/version"

  # Chromium saves its cookies on INT, but not on TERM. It ends its own helpers.
  stop_signal = "INT"
  stop_mode   = "main"

  idle_timeout  = "5min"
  max_instances = 20
  max_starting  = 2
}
