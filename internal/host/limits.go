package host

import (
	"bufio"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// Limits need controllers, and a cgroup that has them enabled can hold no process
// of its own. systemd before 254 puts a service's main process in the service's
// own cgroup, so it could not restart the daemon. Under a service, limited trees
// therefore go in a scope beside it, which lasts as long as any process in it.
type scope struct {
	mu  sync.Mutex
	dir string
	// anchor keeps the scope while the daemon lives, and ends when hold is closed.
	anchor proc.Identity
	hold   *os.File
}

func (h *Host) checkLimits(limits proc.Limits) (err error) {
	switch {
	case limits == proc.Limits{}:
		return nil
	case h.cgroup == "":
		err = errors.New("they need cgroup tracking, and `holdfast doctor` says why this daemon has none")
	default:
		err = limits.Check(h.cgroup)
	}
	if err != nil {
		return fmt.Errorf("%w: %w; drop the limit, or run the daemon under its unit on a host with cgroup v2", ErrLimits, err)
	}
	return nil
}

// ErrLimits says that a start is refused for its limits.
var ErrLimits = errors.New("cannot enforce the limits")

// LimitedCgroup is where the tree of id must go for its limits to hold.
func (h *Host) LimitedCgroup(id string, limits proc.Limits) (cgroup string, err error) {
	dir := h.cgroup
	s := &h.scope
	s.mu.Lock()
	defer s.mu.Unlock()
	if strings.HasSuffix(h.cgroup, ".service") {
		var alive bool
		alive, err = s.anchor.Alive()
		if err == nil && !alive {
			err = h.makeScope()
		}
		dir = s.dir
	}
	if err == nil {
		err = limits.Enable(dir)
	}
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrLimits, err)
	}
	return filepath.Join(dir, h.CgroupPrefix()+ident.Hash(id)), nil
}

// makeScope has systemd make a new scope. It needs the scope's mutex held.
func (h *Host) makeScope() error {
	service := filepath.Base(h.cgroup)
	manager := "--system"
	if strings.Contains(h.cgroup, "/user@") || os.Geteuid() != 0 {
		manager = "--user"
	}
	words := []string{"systemd-run", manager, "--scope", "--quiet", "--collect", "--unit=holdfast-limits-" + strings.ToLower(rand.Text()[:8]),
		"--description=holdfast's children that have limits", "--property=Delegate=yes", "--property=TasksMax=infinity",
		// At a shutdown, the units' hook must come to them before systemd does.
		"--property=Before=" + service, "--property=Before=" + strings.TrimSuffix(service, ".service") + ".socket"}
	if slice := filepath.Base(filepath.Dir(h.cgroup)); strings.HasSuffix(slice, ".slice") {
		words = append(words, "--slice="+slice)
	}
	err := h.startAnchor(append(words, "--"))
	if err == nil {
		h.scope.dir, err = proc.CgroupDir(h.scope.anchor.PID)
	}
	if err != nil {
		h.scope.dropAnchor()
		return fmt.Errorf("cannot have systemd make a scope for them: %w", err)
	}
	return nil
}

// rejoinScope keeps the scope of an adopted life, which would otherwise end with
// its last child, and take along the evidence of an OOM kill.
func (h *Host) rejoinScope(life record.Life) error {
	dir := filepath.Dir(life.Tree.Cgroup)
	s := &h.scope
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hold != nil || !strings.HasPrefix(filepath.Base(dir), "holdfast-limits-") {
		return nil
	}
	s.dir = dir
	err := h.startAnchor(nil)
	if err == nil {
		err = proc.MoveToLeaf(dir, s.anchor.PID)
	}
	if err != nil {
		s.dropAnchor()
		return fmt.Errorf("cannot join %s: %w", dir, err)
	}
	return nil
}

// startAnchor starts a shell under wrapper, and returns once it runs. The shell
// exits when the daemon closes its input, or dies.
func (h *Host) startAnchor(wrapper []string) error {
	s := &h.scope
	s.dropAnchor()
	command := proc.Command{Args: append(wrapper, spec.Shell("echo; read -r _")...), Dir: "/"}
	command.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return IsSystemdVariable(name)
	})
	var said *os.File
	command.Open = func() (files proc.Files, err error) {
		files.Input, s.hold, err = os.Pipe()
		if err == nil {
			said, files.Output, err = os.Pipe()
		}
		return files, err
	}
	var err error
	command.Path, err = proc.FindProgram(command.Args[0], cmp.Or(os.Getenv("PATH"), defaultPath), "/")
	if err == nil {
		s.anchor, err = h.parent.Spawn(command, proc.Tree{})
		h.Forget(s.anchor)
	}
	if said != nil {
		defer said.Close()
	}
	if err != nil {
		return err
	}
	_ = said.SetReadDeadline(time.Now().Add(time.Minute))
	var complaints []string
	for lines := bufio.NewScanner(said); lines.Scan(); {
		if lines.Text() == "" {
			return nil
		}
		complaints = append(complaints, lines.Text())
	}
	return errors.New(cmp.Or(strings.Join(complaints, "; "), "there was no answer"))
}

func (s *scope) dropAnchor() {
	if s.hold != nil {
		_ = s.hold.Close()
	}
	s.anchor = proc.Identity{}
	s.hold = nil
}

func (s *scope) leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropAnchor()
}
