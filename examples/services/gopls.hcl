service "gopls" {
  command = ["gopls", "-listen", "unix;${socket}"]
  cwd     = instance
  env     = { PATH = "/usr/local/go/bin:/usr/local/bin:/usr/bin:/bin" }

  # Another spelling of the path would be another ID, and so a second server.
  pre_start = <<-END
    test "$HOLDFAST_ID" = "gopls@$(pwd -P)" && exit
    echo "ask for gopls@$(pwd -P)" >&2
    exit 1
  END

  idle_timeout  = "15min"
  max_instances = 8
}
