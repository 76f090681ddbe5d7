package daemon

import (
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/holdfast/holdfast/internal/base/prom"
)

// exporter keeps the metrics on the TCP address that the service files name. It
// goes on trying one that it cannot have, since at boot nobody is there to reload.
type exporter struct {
	server *prom.Server
	log    zerolog.Logger

	mu     sync.Mutex
	wanted string
	retry  *time.Timer
	closed bool
}

func newExporter(fill func(*prom.Page), log zerolog.Logger) *exporter {
	return &exporter{server: prom.NewServer(fill), log: log}
}

// configure applies the service files, at the start and after each reload.
func (e *exporter) configure(address string) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.wanted = address
	if err := e.move(); err != nil {
		return invalid(fmt.Sprintf("cannot serve the metrics yet: %v: free the address, or change listen in the metrics block", err))
	}
	return nil
}

func (e *exporter) tryAgain() {
	e.mu.Lock()
	defer e.mu.Unlock()
	_ = e.move() // The first failure has been reported.
}

// move needs the mutex.
func (e *exporter) move() error {
	if e.retry != nil {
		e.retry.Stop()
	}
	if e.closed {
		return nil
	}
	before := e.server.Address()
	if err := e.server.Move(e.wanted); err != nil {
		e.retry = time.AfterFunc(time.Second, e.tryAgain)
		return err
	}
	if now := e.server.Address(); now != before && now != "" {
		e.log.Info().Str("address", now).Msg("serving metrics")
	}
	return nil
}

func (e *exporter) close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.closed = true
	e.server.Close()
}
