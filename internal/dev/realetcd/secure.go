package realetcd

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// Secrets is a directory of certificates, keys and a password.
type Secrets string

const password = "pass word"

// Path is that of a file in the directory.
func (s Secrets) Path(name string) string { return filepath.Join(string(s), name) }

// Make writes ca.pem, password, and NAME.pem with NAME.key for "server", which is
// for ips, for "client", and for "named", which alone has a common name.
func (s Secrets) Make(ips ...net.IP) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	private, err := x509.MarshalECPrivateKey(key)
	if err != nil {
		return err
	}
	ca := &x509.Certificate{Subject: pkix.Name{CommonName: "authority"}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	err = errors.Join(os.MkdirAll(string(s), 0o700), os.WriteFile(s.Path("password"), []byte(password+"\r\n"), 0o600))
	for name, cert := range map[string]*x509.Certificate{
		"ca":     ca,
		"server": {Subject: pkix.Name{Organization: []string{"members"}}, IPAddresses: ips},
		"client": {Subject: pkix.Name{Organization: []string{"hosts"}}},
		"named":  {Subject: pkix.Name{CommonName: "holdfast"}},
	} {
		cert.NotBefore, cert.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
		der, certErr := x509.CreateCertificate(rand.Reader, cert, ca, key.Public(), key)
		err = errors.Join(err, certErr,
			os.WriteFile(s.Path(name+".pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600),
			os.WriteFile(s.Path(name+".key"), pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: private}), 0o600))
	}
	return err
}

// Flags make a member serve TLS, and want a client certificate.
func (s Secrets) Flags() []string {
	return []string{"--cert-file", s.Path("server.pem"), "--key-file", s.Path("server.key"), "--trusted-ca-file", s.Path("ca.pem"), "--client-cert-auth", "--bcrypt-cost", "4"}
}

// Config is that of a host.
func (s Secrets) Config() etcd.Config {
	return etcd.Config{CA: s.Path("ca.pem"), Cert: s.Path("client.pem"), Key: s.Path("client.key"), User: "holdfast", PasswordFile: s.Path("password")}
}

// CtlFlags let etcdctl reach a member that has Flags.
func (s Secrets) CtlFlags() []string {
	return []string{"--cacert", s.Path("ca.pem"), "--cert", s.Path("client.pem"), "--key", s.Path("client.key")}
}

// EnableAuth adds the user of Config, who may use only /holdfast/. It needs etcdctl.
func (s Secrets) EnableAuth(url string) error {
	for _, words := range [][]string{
		{"user", "add", "root:root"}, {"user", "grant-role", "root", "root"},
		{"role", "add", "holdfast"}, {"role", "grant-permission", "holdfast", "--prefix", "readwrite", "/holdfast/"},
		{"user", "add", "holdfast:" + password}, {"user", "grant-role", "holdfast", "holdfast"}, {"auth", "enable"},
	} {
		if err := control(url, slices.Concat(s.CtlFlags(), words)); err != nil {
			return err
		}
	}
	return nil
}
