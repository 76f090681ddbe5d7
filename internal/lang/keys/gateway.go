package keys

// Gateway is the gateway block.
var Gateway = &Block{
	Name: "gateway", Noun: "the gateway",
	Help: "Where `holdfast gateway` listens, and which requests wake which service",
	Keys: []Key{
		{Name: "listen", Type: String, Required: true,
			Help: "The TCP address on which to serve HTTP, as `HOST:PORT`"},
		{Name: "tls_cert", Type: Path,
			Help: "Serve HTTPS with this certificate, a PEM file; it needs `tls_key`"},
		{Name: "tls_key", Type: Path,
			Help: "The certificate's private key, a PEM file; it needs `tls_cert`"},
		{Name: "trusted_proxies", Type: Strings,
			Help: "Addresses or CIDR ranges whose `X-Forwarded-*` headers are passed on. Anyone else's are replaced"},
		{Name: "wake_timeout", Type: Duration, Default: `"45s"`,
			Help: "How long a request waits for its process. The start goes on after it"},
		{Name: "drain_timeout", Type: Duration, Default: `"30s"`,
			Help: "How long open requests may go on after SIGTERM"},
		{Name: "max_waiting", Type: Integer, Default: "1000",
			Help: "How many requests may wait for a process at once. One ID gets at most half of these places"},
		{Name: "max_connections", Type: Integer, Default: "4096",
			Help: "How many clients' connections, and how many requests, may be open at once"},
		{Name: "max_header_bytes", Type: Integer, Default: "32768",
			Help: "The size of a request's line and headers, give or take a buffer of 4 KiB"},
		{Name: "header_timeout", Type: Duration, Default: `"10s"`,
			Help: "How long a client may take over a TLS handshake, and over a request's headers"},
	},
	Blocks: []*Block{Route},
}

// Route is a route block of the gateway.
var Route = &Block{
	Name: "route", Label: "SERVICE", Noun: "a route",
	Help: "Which requests go to the service `SERVICE`, and where they name its instance",
	Keys: []Key{
		{Name: "host", Type: String, Otherwise: "any",
			Help: "The request's host, without a port, such as `\"{instance}.example.com\"`"},
		{Name: "path", Type: String, Otherwise: "any",
			Help: "The start of the request's path, in whole segments, such as `\"/app/{instance}/\"`"},
		{Name: "header", Type: String,
			Help: "The header whose value is the instance, such as `\"X-Tenant\"`"},
		{Name: "strip_path", Type: Bool, Default: "true",
			Help: "Take what `path` matched off the request, and pass it in `X-Forwarded-Prefix`"},
		{Name: "instance_pattern", Type: String, Otherwise: "the service's",
			Help: "A regular expression that the whole instance must match"},
		{Name: "create", Type: Bool, Default: "false",
			Help: "Also start instances that have never run. The service must have `max_instances`"},
		{Name: "create_per_minute", Type: Integer, Default: "60",
			Help: "How many such instances may be started in a minute, or in one burst"},
		{Name: "retry_reads", Type: Bool, Default: "false",
			Help: "Send a GET, HEAD or OPTIONS that has no body once more, if a kept connection closes before any answer"},
		{Name: "waiting_page", Type: BoolOrPath, Default: "false",
			Help: "Show browsers a page while the process wakes, and for refusals: `true`, or an HTML template of your own"},
	},
}
