//go:build nonats

package publish

import (
	"errors"

	"github.com/rs/zerolog"
)

func dial(string, zerolog.Logger) (broker, error) {
	return nil, errors.New("this binary was built with the tag nonats: remove nats_url, or use a full build")
}
