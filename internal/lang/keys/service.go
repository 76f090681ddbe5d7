package keys

// ServiceFile is the top level of a service file.
var ServiceFile = &Block{
	Noun:   "a service file",
	Blocks: []*Block{Service, Access, Events, Callbacks, Flows},
}

// ServiceVariables are what a key that Varies can use.
var ServiceVariables = []Key{
	{Name: "id", Type: String, Help: "The whole ID, such as `agent@ticket-42`"},
	{Name: "instance", Type: String, Help: "What follows the `@` in the ID, or nothing"},
	{Name: "socket", Type: String, Help: "The `socket` key, else the default path"},
}

// Service has its keys in the order of the reference and of the flags.
var Service = &Block{
	Name: "service", Label: "NAME", Noun: "a service",
	Help: "How to run the ID `NAME` and every `NAME@ANYTHING`",
	Keys: []Key{
		{Name: "command", Type: Command, Required: true, Varies: true,
			Help: "The program and its arguments, as a list. No shell reads it"},
		{Name: "resume_command", Type: Command, Otherwise: "`command`", Varies: true,
			Help: "Used instead of `command` once the ID has been ready"},
		{Name: "socket", Type: Path, Otherwise: "a short path in the state directory", Varies: true,
			Help: "Where the program listens; at most 107 bytes",
			Flag: "the child's control socket, at `path`: {socket} in CMD, and $HOLDFAST_SOCKET (default: one in the state directory)"},
		{Name: "ready", Type: String, Values: []string{"socket", "tcp:", "notify", "check:", "none"}, Default: `"socket"`, Varies: true,
			Help: "How to tell that the program is usable: `\"socket\"`, `\"tcp:HOST:PORT\"`, `\"notify\"` (sd_notify), `\"check:SHELL-COMMAND\"` or `\"none\"`",
			Flag: "the `kind` of readiness: socket (default), tcp:HOST:PORT, notify, check:SHELL-COMMAND or none"},
		{Name: "ready_timeout", Type: Duration, Default: `"30s"`,
			Help: "How long a start may take before the program is told to stop",
			Flag: "tell the child to stop if it is not ready by then (default 30s)"},
		{Name: "kill_grace", Type: Duration, Default: `"10s"`,
			Help: "How long the program may take to exit, once told to, before the lock is retained",
			Flag: "retain the lock if it has not exited so long after that (default 10s)"},
		{Name: "stop_signal", Type: String, Values: []string{"TERM", "INT", "QUIT", "HUP"}, Default: `"TERM"`,
			Help: "The signal that tells the program to stop, by name or number",
			Flag: "the `signal` that tells it to stop (default TERM)"},
		{Name: "stop_mode", Type: Enum, Values: []string{"tree", "main"}, Default: `"tree"`,
			Help: "Who gets the stop signal: every process at once, or the leader first and the rest after it has gone",
			Flag: "`who` gets the stop signal: tree (default), or main for the leader first and the rest after it"},
		{Name: "stop_command", Type: Hook, Varies: true,
			Help: "Asks a ready program to stop, with its pid in `$MAINPID`. The stop signal follows only if that does not work",
			Flag: "a line of `shell` that asks it to stop, with its pid in $MAINPID; the signal follows if need be"},
		{Name: "force_kill", Type: Bool, Default: "true",
			Help: "Send SIGKILL halfway through `kill_grace`",
			Flag: "do not send SIGKILL at half of the grace"},
		{Name: "launcher", Type: Bool, Default: "false",
			Help: "The command starts the real process elsewhere, as `docker run -d` does, so its exit 0 proves nothing",
			Flag: "CMD starts the real process elsewhere, as tmux new-window does"},
		{Name: "cwd", Type: Path, Otherwise: "the user's home", Varies: true,
			Help: "The working directory",
			Flag: "the child's `directory` (default: the caller's)"},
		{Name: "env", Type: Object, Varies: true,
			Help: "`{ NAME = \"value\" }`, added to a small fixed environment",
			Flag: "add `K=V` to the child's environment; may be repeated"},
		{Name: "umask", Type: String, Default: `"022"`,
			Help: "The mask for the modes of new files, in octal"},
		{Name: "restart", Type: Enum, Values: []string{"never", "on-failure", "always"}, Default: `"never"`,
			Help: "When to start the program again after it ends, with backoff",
			Flag: "`when` to start it again after it ends: never (default), on-failure or always"},
		{Name: "requires", Type: Strings, Varies: true,
			Help: "IDs of other services to ensure first"},
		{Name: "user", Type: String, Otherwise: "the daemon's",
			Help: "The user to run as, by name or number; the daemon must be root to change it"},
		{Name: "group", Type: String, Otherwise: "the daemon's",
			Help: "The group to run as, by name or number; the daemon must be root to change it"},
		{Name: "share_socket", Type: Bool, Default: "true",
			Help: "Let the `access` group connect to the program's socket"},
		{Name: "autostart", Type: Bool, Default: "false",
			Help: "Start the ID with the service's own name when the daemon starts, unless it has been stopped since the host booted"},
	},
}
