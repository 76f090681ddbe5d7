# The gateway's unit serves port 80 as an unprivileged user, through a restart of the daemon.

# get prints the status line and the reason that a host's request is answered with.
get() {
	exec 3<>/dev/tcp/127.0.0.1/80
	printf 'GET / HTTP/1.0\r\nHost: %s\r\n\r\n' "$1" >&3
	tr -d '\r' <&3 | sed -n '1s/^[^ ]* //p; s/^Holdfast-Reason: //p' | xargs
}

run() {
	dpkg -i /rig/new.deb
	same "the unit" "$(systemctl is-enabled holdfast-gateway)" disabled
	cat >/work/app.pl <<-'PERL'
		use IO::Socket::UNIX;
		$SIG{PIPE} = "IGNORE";
		my $server = IO::Socket::UNIX->new(Local => $ENV{HOLDFAST_SOCKET}, Listen => 16) or die $!;
		while (my $client = $server->accept) {
			while (<$client>) { last if /^\r$/ }
			print $client "HTTP/1.0 200 OK\r\n\r\n";
			close $client;
		}
	PERL
	cat >/etc/holdfast/web.hcl <<-'HCL'
		access { group = "holdfast" }
		service "web" {
		  command       = ["perl", "/work/app.pl"]
		  max_instances = 5
		}
		gateway {
		  listen = "127.0.0.1:80"
		  route "web" {
		    host   = "{instance}.localhost"
		    create = true
		  }
		}
	HCL
	systemctl reload holdfast
	systemctl enable --now holdfast-gateway
	gateway=$(systemctl show --value --property MainPID holdfast-gateway)
	exits 1 "" grep -q '^Uid:.0' "/proc/$gateway/status"
	same "the answer" "$(get alice.localhost)" "200 OK"

	systemctl stop holdfast.service
	same "the answer that wakes the daemon" "$(get bob.localhost)" "200 OK"
	sed -i 's/}.localhost/}.example/' /etc/holdfast/web.hcl
	systemctl reload holdfast-gateway
	eventually sh -c 'journalctl -u holdfast-gateway | grep -q reloaded'
	same "the answer for the old host" "$(get alice.localhost)" "404 Not Found no-route"
	same "the gateway's pid" "$(systemctl show --value --property MainPID holdfast-gateway)" "$gateway"

	dpkg -r holdfast
	exits 1 "" test -e "/proc/$gateway"
}
