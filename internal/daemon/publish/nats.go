//go:build !nonats

package publish

import (
	"errors"
	"net/url"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/rs/zerolog"
)

func dial(address string, log zerolog.Logger) (broker, error) {
	conn, err := nats.Connect(address,
		nats.Name("holdfast"),
		nats.RetryOnFailedConnect(true),
		nats.MaxReconnects(-1),
		nats.IgnoreAuthErrorAbort(),
		// The library's buffer would lose events without our counting them.
		nats.ReconnectBufSize(-1),
		nats.FlusherTimeout(5*time.Second),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				log.Warn().Err(err).Msg("lost the NATS broker; events are dropped until it is back")
			}
		}),
		nats.ReconnectHandler(func(*nats.Conn) { log.Info().Msg("reached the NATS broker") }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			log.Warn().Err(err).Msg("cannot publish to the NATS broker")
		}),
	)
	if _, quotesURL := errors.AsType[*url.Error](err); quotesURL {
		return nil, errors.New("nats_url is not a URL") // it may hold a password
	} else if err != nil {
		return nil, err
	}
	if !conn.IsConnected() {
		log.Warn().Msg("cannot reach the NATS broker; events are dropped until it answers")
	}
	return conn, nil
}
