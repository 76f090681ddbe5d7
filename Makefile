# Everything here needs only Go and make, unless its comment says otherwise.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
PREFIX ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
TAGS ?=
LDFLAGS = -s -w -X github.com/holdfast/holdfast/internal/base/version.stamped=$(VERSION)
GOLANGCI_LINT ?= go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
TESTFLAGS ?=
KILLS ?= 5000
CONFINED_KILLS ?= 250
FAULTS ?= 2000
REBOOTS ?= 30
BINARY ?=
CASES ?=
SCHEDULES ?= 200000
FLEETS ?= 5000
REPLAYS ?= 100
SEED ?= 1
CRASH ?= 0
FLEET ?= 0
ONLY ?=
ETCD_VERSION ?= v3.7.4
ETCD_DIR = bin/etcd-$(ETCD_VERSION)

.PHONY: build install test current-etcd test-etcd overlay simulator simulate replay mutants lint demo demo-fleet torture torture-fleet reboot-fleet stress test-recipes test-vm bench docs dist clean

build:
	CGO_ENABLED=0 go build -trimpath -tags '$(TAGS)' -ldflags '$(LDFLAGS)' -o bin/holdfast ./cmd/holdfast

install: build
	install -D -m 755 bin/holdfast '$(DESTDIR)$(PREFIX)/bin/holdfast'

# Tests that need root or an outside program skip without it, and say so under -v.
test:
	go test $(TESTFLAGS) -count=1 -timeout=14m ./...

# A current etcd, from a module of its own, so that go.mod has none of what it needs.
current-etcd: $(ETCD_DIR)/etcd

$(ETCD_DIR)/etcd:
	rm -rf $(ETCD_DIR) && mkdir -p $(ETCD_DIR)
	cd $(ETCD_DIR) && go mod init etcd && go get go.etcd.io/etcd/server/v3@$(ETCD_VERSION) go.etcd.io/etcd/etcdutl/v3@$(ETCD_VERSION)
	cd $(ETCD_DIR) && CGO_ENABLED=0 go build -trimpath -buildvcs=false -ldflags '-s -w' -o etcdutl go.etcd.io/etcd/etcdutl/v3
	cd $(ETCD_DIR) && CGO_ENABLED=0 go build -trimpath -buildvcs=false -ldflags '-s -w' -o etcd go.etcd.io/etcd/server/v3

# The fleet's tests on that etcd. They need etcdctl, and those in namespaces what reboot-fleet does.
test-etcd: export PATH := $(CURDIR)/$(ETCD_DIR):$(PATH)
test-etcd: current-etcd
	etcd --version
	go test $(TESTFLAGS) -count=1 -timeout=14m ./internal/fleet/etcd ./test/fleet

# A Go runtime in which a seed picks every order, and the simulations built with it.
overlay:
	@go run ./internal/dev/replay/overlay bin/replay >/dev/null

simulator: overlay
	@go test -c -tags replay -overlay bin/replay/overlay.json -o bin/replay/simulator ./supervisor

# With the label, a panic in the product names its seed.
simulate: simulator
	GODEBUG=tracebacklabels=1 bin/replay/simulator -test.v -test.run 'Simulation$$|^TestSeedsReplay$$' \
		-seed=$(SEED) -schedules=$(SCHEDULES) -fleets=$(FLEETS) -replays=$(REPLAYS)

# Prints the trace of one SEED, crashed before the effect CRASH, or with FLEET=1 of a fleet. The verdict goes to stderr.
replay: simulator
	@echo '$(SEED) $(CRASH) $(FLEET)' | grep -Eqx '[1-9][0-9]{0,17} ((0|[1-9][0-9]{0,8}) 0|0 1)' || \
		{ echo 'SEED is a number from 1 on. Add CRASH=K or FLEET=1, but not both.' >&2; exit 2; }
	@bin/replay/simulator -test.run '^Test$(if $(filter 1,$(FLEET)),Fleet)Simulation$$' -print -seed=$(SEED) -seeds=1 -crash=$(CRASH) 3>&1 1>&2 2>&3

# Fails if the quick tests let one of the mistakes in test/mutants pass. ONLY is a regexp of AREA/NAME.
mutants: overlay
	go run ./internal/dev/mutants -overlay bin/replay/overlay.json -only '$(value ONLY)'

lint:
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "run gofmt -w on: $$unformatted"; exit 1; }
	go build ./...
	go build -tags nonats ./...
	go vet ./...
	go vet -tags nonats ./...
	go vet -tags heavy ./test/recipes
	go vet -tags replay ./supervisor
	$(GOLANGCI_LINT) run --allow-parallel-runners ./...

# Compares the public packages with those of each release. It needs bash, git and the repository's whole history.
apidiff:
	bash test/compat/apidiff.sh

demo: build
	CGO_ENABLED=0 go build -trimpath -o bin/worker ./examples/worker
	PATH="$(CURDIR)/bin:$$PATH" sh examples/demo.sh

# Two hosts and an etcd on loopback. It needs etcd.
demo-fleet: build
	PATH="$(CURDIR)/bin:$$PATH" sh examples/fleet/demo.sh

# Root adds cgroup tracking, a second user, pid namespaces, and CONFINED_KILLS with each facility denied.
# BINARY names another holdfast to try.
torture:
	go test -count=1 -timeout=0 -v -run '^TestTorture' ./test/torture -args -kills=$(KILLS) -confined-kills=$(CONFINED_KILLS) -binary='$(abspath $(BINARY))'

# Idle stops under load, and keys through a cap, at full size.
stress:
	go test -count=1 -timeout=0 -v -run '^TestStress' ./test/lifecycle -args -idle-stops=5000 -keys=10000

# Three hosts and three etcd members, in namespaces. It needs root, etcd, etcdctl, nft, ip and rsync.
# It must fail with EXPIRE=1, where a silent host's claims expire, and with HOMELESS=1, where no tenant has a home.
torture-fleet:
	go test -count=1 -timeout=0 -v -run '^TestTorture$$' ./test/fleet -args -faults=$(FAULTS) $(if $(EXPIRE),-expire) $(if $(HOMELESS),-homeless)

# Drains and reboots those hosts in turn under steady POSTs, at the default heartbeat. It also needs nginx and python3.
reboot-fleet:
	go test -count=1 -timeout=0 -v -run '^TestHostsAreDrainedAndRebootedUnderLoad$$' ./test/fleet -args -reboots=$(REBOOTS) -heartbeat=2s

# All of docs/recipes.md, with no skip allowed. It needs root, chromium, gopls, cron and the programs that .ci/run lists.
test-recipes:
	HOLDFAST_TEST_STRICT=1 go test $(TESTFLAGS) -count=1 -tags heavy ./test/recipes

# Boots an emulated Debian, for all of test/vm/cases or for CASES. It needs root, QEMU and mmdebstrap.
test-vm:
	bash test/vm/run.sh $(CASES)

# Compares with those of the peers in docs/performance.md that are installed. It needs a C compiler.
bench: build
	go run ./internal/dev/bench -holdfast bin/holdfast

# Regenerates the CLI reference from the binary's own help, and what follows from internal/lang/keys.
docs:
	go run ./internal/dev/gendocs -reference docs/cli.md -keys .

# Needs dpkg-deb. With npm it also builds the VS Code extension.
dist:
	VERSION='$(VERSION)' sh packaging/dist.sh

clean:
	rm -rf bin dist
