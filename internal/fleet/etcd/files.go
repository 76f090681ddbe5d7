package etcd

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"os"

	"github.com/holdfast/holdfast/internal/base/text"
)

func loadTLS(config Config) (*tls.Config, error) {
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if config.CA != "" {
		pem, err := readText("ca", config.CA)
		if err != nil {
			return nil, err
		}
		secure.RootCAs = x509.NewCertPool()
		if !secure.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("cannot use ca: %s has no certificate in PEM form", config.CA)
		}
	}
	if config.Cert != "" {
		cert, certErr := readText("cert", config.Cert)
		key, keyErr := readText("key", config.Key)
		if err := cmp.Or(certErr, keyErr); err != nil {
			return nil, err
		}
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			return nil, fmt.Errorf("cannot use %s with %s: %w", config.Cert, config.Key, err)
		}
		secure.Certificates = []tls.Certificate{pair}
	}
	return secure, nil
}

func readText(key, path string) ([]byte, error) {
	const limit = 4 << 20 // This is room for every public authority's certificate, many times over.
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", key, err)
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, limit+1))
	if len(content) > limit {
		err = fmt.Errorf("%s is over the limit of %d MiB", path, limit>>20)
	}
	if err == nil {
		content, err = text.UTF8(content)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", key, err)
	}
	return content, nil
}
