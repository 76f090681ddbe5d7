package realetcd

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

func (s *Server) snapshot() string { return filepath.Join(s.Dir, "snapshot") }

// Backup saves a snapshot for Restore. It needs etcdctl, which is given the flags.
func (s *Server) Backup(flags ...string) error {
	return control(s.URL, slices.Concat(flags, []string{"snapshot", "save", s.snapshot()}))
}

// Restore kills the member, and replaces its data with the last Backup. A flag such
// as --initial-cluster-token gives the cluster a new ID.
func (s *Server) Restore(flags ...string) error {
	s.Kill()
	if err := os.RemoveAll(s.Data()); err != nil {
		return err
	}
	tool := "etcdutl"
	if _, err := exec.LookPath(tool); err != nil {
		tool = "etcdctl" // etcd 3.4 has no etcdutl.
	}
	return run(tool, append([]string{"snapshot", "restore", s.snapshot(), "--data-dir", s.Data(), "--name", s.Name,
		"--initial-cluster", s.Cluster, "--initial-advertise-peer-urls", s.PeerURL}, flags...))
}

func control(url string, words []string) error {
	return run("etcdctl", append([]string{"--endpoints", url, "--dial-timeout", "1m", "--command-timeout", "1m"}, words...))
}

func run(tool string, words []string) error {
	output, err := exec.Command(tool, words...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s %q: %w: %s", tool, words, err, output)
	}
	return nil
}
