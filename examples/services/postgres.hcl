service "db" {
  command = ["postgres", "-k", "/srv/db/${instance}", "-c", "listen_addresses="]
  socket  = "/srv/db/${instance}/.s.PGSQL.5432"
  env = {
    PATH   = "/usr/lib/postgresql/15/bin:/usr/bin:/bin"
    PGHOST = "/srv/db/${instance}"
    PGDATA = "/srv/db/${instance}/data"
  }

  pre_start = <<-END
    set -e
    case $HOLDFAST_ID in db | db@ | db@*[!a-z0-9_-]*)
      echo "name a tenant in a-z, 0-9, _ and -" >&2
      exit 1
    esac
    test -d "$PGDATA" && exit
    rm -rf "$PGDATA.new"
    initdb --auth=peer --pgdata="$PGDATA.new"
    mv "$PGDATA.new" "$PGDATA"
  END

  ready         = "check:pg_isready --quiet --dbname=postgres"
  ready_timeout = "10min"

  # INT is PostgreSQL's fast shutdown. On TERM it waits for every client to leave.
  stop_signal = "INT"
  stop_mode   = "main"
  kill_grace  = "2min"

  idle_timeout = "30min"
}
