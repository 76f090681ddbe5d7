// Package realetcd runs etcd for tests and benchmarks.
package realetcd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// Server is one member. Its fields may be changed while it is stopped.
type Server struct {
	// Dir has its data and its log.
	Dir string
	// URL is for clients, and PeerURL for other members.
	URL, PeerURL string
	// Name and Cluster are etcd's --name and --initial-cluster. By default it is alone.
	Name, Cluster string
	// Wrapper comes before the command, and Flags after it.
	Wrapper, Flags []string

	command *exec.Cmd
}

// Start returns once the process exists, which dies with this one.
func (s *Server) Start() error {
	if s.Cluster == "" {
		s.Name, s.Cluster = "only", "only="+s.PeerURL
	}
	if err := os.MkdirAll(s.Dir, 0o700); err != nil {
		return err
	}
	log, err := os.OpenFile(filepath.Join(s.Dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	words := append(append([]string{}, s.Wrapper...), "etcd", "--name", s.Name, "--data-dir", s.Data(), "--initial-cluster", s.Cluster,
		"--listen-client-urls", s.URL, "--advertise-client-urls", s.URL, "--listen-peer-urls", s.PeerURL, "--initial-advertise-peer-urls", s.PeerURL,
		"--heartbeat-interval", "25", "--election-timeout", "250")
	s.command = exec.Command(words[0], append(words[1:], s.Flags...)...)
	s.command.Stdout, s.command.Stderr, s.command.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return s.command.Start()
}

// Data is etcd's own directory.
func (s *Server) Data() string { return filepath.Join(s.Dir, "data") }

// Signal signals a member that has been started.
func (s *Server) Signal(signal syscall.Signal) error { return s.command.Process.Signal(signal) }

// Kill ends the member, if it runs, and keeps its data.
func (s *Server) Kill() {
	if s.command != nil && s.command.Process != nil {
		_ = s.command.Process.Kill()
		_ = s.command.Wait()
	}
	s.command = nil
}

// Await returns once the member answers a client with these settings.
func (s *Server) Await(config etcd.Config) (*etcd.Client, error) {
	config.Endpoints, config.Timeout = []string{s.URL}, 10*time.Second
	client, err := etcd.New(config)
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if _, err = client.Txn(context.Background(), etcd.Txn{Then: []etcd.Op{etcd.Get("/holdfast/")}}); err == nil {
			return client, nil
		}
	}
	log, logErr := os.ReadFile(filepath.Join(s.Dir, "log"))
	return nil, fmt.Errorf("etcd does not answer: %w\n%s", errors.Join(err, logErr), log)
}
