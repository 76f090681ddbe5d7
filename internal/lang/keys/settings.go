package keys

// Access is the access block.
var Access = &Block{
	Name: "access", Noun: "access",
	Help: "Who may use the daemon besides its own user",
	Keys: []Key{
		{Name: "group", Type: String, Required: true,
			Help: "Its members may read status and ensure declared services. They cannot supply a command, environment or path, stop anything, or read logs"},
	},
}

// Events is the events block.
var Events = &Block{
	Name: "events", Noun: "events",
	Help: "Where events are published",
	Keys: []Key{
		{Name: "nats_url", Type: String,
			Help: "Publish [events](flows.md) to this server, or to one of several with commas between"},
		{Name: "subject_prefix", Type: String, Default: `"holdfast"`,
			Help: "The start of every subject"},
	},
}

// Callbacks is the callbacks block.
var Callbacks = &Block{
	Name: "callbacks", Noun: "callbacks",
	Help: "A TCP listener for the results of async tasks",
	Keys: []Key{
		{Name: "listen", Type: String, Required: true,
			Help: "Serve [callbacks](callbacks.md), and nothing else, on this TCP address"},
		{Name: "tls_cert", Type: Path,
			Help: "The listener's certificate, as a PEM file; it needs `tls_key`"},
		{Name: "tls_key", Type: Path,
			Help: "The listener's private key, as a PEM file; it needs `tls_cert`"},
	},
}

// Metrics is the metrics block.
var Metrics = &Block{
	Name: "metrics", Noun: "metrics",
	Help: "A TCP listener for Prometheus",
	Keys: []Key{
		{Name: "listen", Type: String, Required: true,
			Help: "Serve the daemon's [metrics](monitoring.md#scraping), and nothing else, on this TCP address"},
	},
}

// Flows is the flows block.
var Flows = &Block{
	Name: "flows", Noun: "flows",
	Help: "How runs of flows are kept",
	Keys: []Key{
		{Name: "retention", Type: Duration, Default: `"30d"`,
			Help: "How long a finished run is kept"},
		{Name: "store", Type: Enum, Values: []string{"file", "memory"}, Default: `"file"`,
			Help: "The [backend](flows.md#the-store) that keeps runs. `\"memory\"` forgets them when the daemon ends"},
		{Name: "location", Type: Path, Otherwise: "`DIR/flows/store`",
			Help: "The folder of the `\"file\"` store"},
	},
}
