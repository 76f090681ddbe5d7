service "db" {
  command  = ["postgres", "-D", "data", "-k", "..", "-c", "listen_addresses="]
  data_dir = "/srv/db/${instance}"
  socket   = "${data_dir}/.s.PGSQL.5432"
  env      = { PATH = "/usr/lib/postgresql/15/bin:/usr/bin:/bin" }

  pre_start = "test -d data || { rm -rf new && initdb --auth=peer new && mv new data; }"

  ready         = "check:pg_isready --quiet --host=/proc/self/cwd --dbname=postgres"
  ready_timeout = "10min"

  # INT is PostgreSQL's fast shutdown. On TERM it waits for every client to leave.
  stop_signal = "INT"
  stop_mode   = "main"
  kill_grace  = "2min"

  idle_timeout = "30min"
}
