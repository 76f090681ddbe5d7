package keys

// Fleet is the fleet block.
var Fleet = &Block{
	Name: "fleet", Noun: "fleet",
	Help: "Makes this host one of a fleet, in which an ID with `scope = \"fleet\"` runs on one host at a time",
	Keys: []Key{
		{Name: "etcd", Type: Strings, Required: true,
			Help: "The client URLs of the etcd members, such as `\"https://10.0.0.1:2379\"`"},
		{Name: "name", Type: String, Otherwise: "the host's name",
			Help: "This host's name in the fleet: letters, digits, dots, dashes and underscores"},
		{Name: "gateway", Type: String,
			Help: "The URL at which other hosts' gateways reach this one's"},
		{Name: "prefix", Type: String, Default: `"/holdfast/"`,
			Help: "What the fleet's keys begin with. Hosts with another prefix are another fleet"},
		{Name: "ca", Type: Path, Otherwise: "the system's",
			Help: "The authorities that etcd's certificate may come from, as a PEM file"},
		{Name: "cert", Type: Path,
			Help: "This host's client certificate, as a PEM file; it needs `key`"},
		{Name: "key", Type: Path,
			Help: "The private key of `cert`, as a PEM file"},
		{Name: "user", Type: String,
			Help: "The etcd user to log in as; it needs `password_file`"},
		{Name: "password_file", Type: Path,
			Help: "A file with only the password of `user`. Line ends after it are dropped, and spaces are not"},
		{Name: "heartbeat", Type: Duration, Default: `"2s"`,
			Help: "How often this host shows that it lives, from 50 ms to a minute. After five missed beats it is silent. An etcd member has this long to answer, and at least 500 ms"},
		{Name: "fence_command", Type: Command,
			Help: "Exits 0 only once nothing runs on the host named by the variable `host`, as when its power is off"},
		{Name: "fence_after", Type: Duration, Otherwise: "never",
			Help: "Run `fence_command` against a host that holds IDs and is silent, once it has not been heard for this long"},
	},
}
