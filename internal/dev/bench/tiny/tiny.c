// The child that every supervisor is measured with. It is static and has no
// runtime to start, so nearly all that a start takes beyond the floor is theirs.
//
//	tiny SOCKET          listen, and accept until killed
//	tiny SOCKET slow     append its pid to SOCKET.pids, and listen 300 ms later
//
// Once it listens it tells descriptor 3 if NOTIFY is set, as s6 expects, and
// NOTIFY_SOCKET if that is, as systemd does.
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static int check(int result, const char *what) {
	if (result < 0) {
		perror(what);
		exit(1);
	}
	return result;
}

static struct sockaddr_un address_of(const char *path) {
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	strncpy(address.sun_path, path, sizeof address.sun_path - 1);
	return address;
}

int main(int argc, char **argv) {
	if (argc > 2 && strcmp(argv[2], "slow") == 0) {
		char pids[256];
		snprintf(pids, sizeof pids, "%s.pids", argv[1]);
		dprintf(check(open(pids, O_WRONLY | O_APPEND | O_CREAT, 0600), pids), "%d\n", getpid());
		usleep(300000);
	}
	struct sockaddr_un address = address_of(argv[1]);
	int listener = check(socket(AF_UNIX, SOCK_STREAM, 0), "socket");
	unlink(argv[1]); // as most servers do, which is why a duplicate goes unnoticed
	check(bind(listener, (struct sockaddr *)&address, sizeof address), "bind");
	check(listen(listener, 4096), "listen");
	if (getenv("NOTIFY")) {
		check(write(3, "\n", 1), "write");
	}
	if (getenv("NOTIFY_SOCKET")) {
		address = address_of(getenv("NOTIFY_SOCKET"));
		check(sendto(socket(AF_UNIX, SOCK_DGRAM, 0), "READY=1", 7, 0, (struct sockaddr *)&address, sizeof address), "sendto");
	}
	for (;;) {
		close(accept(listener, NULL, NULL));
	}
}
