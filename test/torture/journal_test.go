package torture_test

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// life is one spawn of an ID, with all its forks.
type life struct {
	id         string
	generation uint64
}

// member is a process of a life.
type member struct {
	proc.Identity
	life
	namespace string
}

// journal follows what the children say of themselves, which owes nothing to holdfast.
type journal struct {
	k *testkit.Kit
	// home is the test's own pid namespace. The pids of any other mean nothing here.
	home string

	mu   sync.Mutex
	file *os.File
	rest []byte
	// noted holds what each member has written, such as "start", "lead" and "exit".
	noted map[member][]string
	// running holds, by ID, the members at home that have not been seen to end.
	running map[string][]member
	// ended and signalled hold spared members until they are audited.
	ended, signalled []member
	// killed holds the spared lives whose leaders the test has killed, and
	// whether holdfast's record of that has been checked.
	killed map[life]bool
}

func openJournal(k *testkit.Kit) *journal {
	path := k.Write("evidence/journal", "")
	check.NoError(k.T, os.Chmod(path, 0o666))
	file, err := os.Open(path)
	check.NoError(k.T, err)
	k.T.Cleanup(func() { _ = file.Close() })
	home, err := os.Readlink("/proc/self/ns/pid")
	check.NoError(k.T, err)
	return &journal{k: k, home: home, file: file, noted: map[member][]string{}, running: map[string][]member{}, killed: map[life]bool{}}
}

// catchUp needs mu held.
func (j *journal) catchUp() {
	more, err := io.ReadAll(j.file)
	if err != nil {
		j.k.T.Error(err)
	}
	j.rest = append(j.rest, more...)
	whole := bytes.LastIndexByte(j.rest, '\n') + 1
	for line := range strings.Lines(string(j.rest[:whole])) {
		var what string
		var m member
		if _, err := fmt.Sscan(line, &what, &m.PID, &m.Start, &m.id, &m.generation, &m.namespace); err != nil {
			j.k.T.Errorf("the journal has %q: %v", line, err)
			continue
		}
		if j.noted[m] == nil && m.namespace == j.home {
			j.running[m.id] = append(j.running[m.id], m)
		}
		j.noted[m] = append(j.noted[m], what)
		switch {
		case what == "overlap":
			j.k.T.Errorf("two live copies: %+v found another process of its ID", m)
		case what == "term" && spared(m.id):
			j.signalled = append(j.signalled, m)
		}
	}
	j.rest = j.rest[whole:]
}

// living returns the processes of an ID that run at home.
func (j *journal) living(id string) []member {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.catchUp()
	j.running[id] = slices.DeleteFunc(j.running[id], func(m member) bool {
		gone := !j.alive(m)
		if gone && spared(id) {
			j.ended = append(j.ended, m)
		}
		return gone
	})
	return slices.Clone(j.running[id])
}

func (j *journal) alive(m member) bool {
	alive, err := m.Alive()
	if err != nil {
		j.k.T.Error(err)
	}
	return alive
}

// leader returns the process that an ID has settled on, and whether it is the one that was spawned.
func (j *journal) leader(id string) (leader member, first, found bool) {
	living := j.living(id)
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, m := range living {
		if _, killed := j.killed[m.life]; !killed && slices.Contains(j.noted[m], "lead") {
			return m, slices.Contains(j.noted[m], "start"), true
		}
	}
	return member{}, false, false
}

// doom comes before the test kills the leader of a spared life.
func (j *journal) doom(l life) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.killed[l] = false
}

// auditSignals fails the test for a spared process that was signalled, or has
// vanished, though its leader was left alone.
func (j *journal) auditSignals(ids []string) {
	for _, id := range ids {
		j.living(id)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.catchUp() // for the last words of those that have just ended
	for _, m := range j.signalled {
		if _, killed := j.killed[m.life]; !killed {
			j.k.T.Errorf("a signal that nobody asked for: %+v got SIGTERM", m)
		}
	}
	for _, m := range j.ended {
		if _, killed := j.killed[m.life]; !killed && !slices.Contains(j.noted[m], "exit") && !slices.Contains(j.noted[m], "term") {
			j.k.T.Errorf("a signal that nobody asked for: %+v has vanished after noting %q", m, j.noted[m])
		}
	}
	j.signalled, j.ended = nil, nil
}

// auditExits fails the test if the history gives a killed leader's life the detail of
// a success. It returns the details that it has checked.
func (j *journal) auditExits(success string) (details []string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, event := range exits(j.k) {
		ended := life{event.ID, event.Generation}
		if checked, killed := j.killed[ended]; killed && !checked {
			j.killed[ended], details = true, append(details, event.Detail)
			if event.Detail == success {
				j.k.T.Errorf("a crash recorded as a success: the leader of %+v was killed, and it %s", ended, event.Detail)
			}
		}
	}
	return details
}

// exits reads the history's files, since `holdfast events` would parse every line at each audit.
func exits(k *testkit.Kit) (events []ipc.Event) {
	for _, path := range []string{k.Dir.History() + ".1", k.Dir.History()} {
		text, _ := os.ReadFile(path) // the first appears only when the second is full
		for line := range bytes.Lines(text) {
			if bytes.Contains(line, []byte(`"process.exited"`)) && bytes.HasSuffix(line, []byte("}\n")) {
				events = append(events, testkit.Decode[ipc.Event](k.T, string(line)))
			}
		}
	}
	return events
}
