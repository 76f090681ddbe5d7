package host

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/dirtree"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

const defaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

const dataDirVariable = "HOLDFAST_DATA_DIR"

// Prepare finds the program, directory and user of a launch, and changes nothing.
func (h *Host) Prepare(id string, life record.Life, launch record.Launch) (proc.Command, error) {
	account, credential, err := h.runsAs(id, launch)
	if err != nil {
		return proc.Command{}, err
	}
	words := launch.Command
	if life.Resumed && len(launch.ResumeCommand) > 0 {
		words = launch.ResumeCommand
	}
	command := proc.Command{Args: launch.Expand(words, life), Credential: credential, Traits: launch.Traits, Limits: life.Limits}
	command.Dir = workingDir(life, launch, account)
	if launch.DynamicUser {
		restricted := *cmp.Or(launch.Traits, &h.inherited)
		restricted.NoNewPrivs = true
		command.Traits = &restricted
	}
	if life.Preparing {
		command.Args = launch.Expand(launch.PreStart, life)
	}
	env, err := environment(id, life, launch, account)
	if err != nil {
		return proc.Command{}, err
	}
	if _, set := env["PWD"]; set {
		env["PWD"] = command.Dir
	}
	for _, name := range slices.Sorted(maps.Keys(env)) {
		command.Env = append(command.Env, name+"="+env[name])
	}
	if command.Umask, err = spec.ParseUmask(launch.Umask); err != nil {
		return proc.Command{}, err
	}
	if getsWatchdogPID(life) && !life.Preparing {
		command.PIDVariable = "WATCHDOG_PID"
		command.Env = slices.DeleteFunc(command.Env, func(entry string) bool { return strings.HasPrefix(entry, "WATCHDOG_PID=") })
	}
	find := proc.FindProgram
	if launch.DataDir != "" && dirtree.Within(launch.DataDir, command.Dir) {
		find = proc.FindProgramFrom // Settle makes the directory, or says what is wrong with it.
	}
	command.Path, err = find(command.Args[0], cmp.Or(env["PATH"], defaultPath), command.Dir)
	return command, cmp.Or(err, h.checkLimits(life.Limits))
}

// workingDir is cwd, or else the data directory, the user's home or the root. If cwd is yet to be
// made, pre_start runs in the data directory, or else in the nearest parent that there is.
func workingDir(life record.Life, launch record.Launch, account *user.User) string {
	dir := cmp.Or(launch.Cwd, launch.DataDir)
	if dir == "" {
		if info, err := os.Stat(account.HomeDir); err == nil && info.IsDir() {
			return account.HomeDir
		}
		return "/"
	}
	for life.Preparing && isMissing(dir) && dir != filepath.Dir(dir) {
		if launch.DataDir != "" {
			return launch.DataDir
		}
		dir = filepath.Dir(dir)
	}
	return dir
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// getsWatchdogPID is false for a launcher, since what that starts has another pid, and
// would take the variable to be meant for someone else.
func getsWatchdogPID(life record.Life) bool {
	return life.Watchdog > 0 && life.Notify != "" && !life.Launcher
}

func environment(id string, life record.Life, launch record.Launch, account *user.User) (map[string]string, error) {
	env := map[string]string{}
	if launch.Environ == nil {
		env = map[string]string{"PATH": defaultPath, "LANG": "C.UTF-8", "HOME": account.HomeDir, "USER": account.Username, "LOGNAME": account.Username}
	}
	for entry := range strings.SplitSeq(string(launch.Environ), "\x00") {
		if name, value, ok := strings.Cut(entry, "="); ok && !IsSystemdVariable(name) {
			env[name] = value
		}
	}
	delete(env, dataDirVariable) // The caller may be a child with a directory of its own.
	if launch.DynamicUser {
		maps.Copy(env, map[string]string{"HOME": account.HomeDir, "USER": account.Username, "LOGNAME": account.Username})
	}
	if launch.EnvFile != "" {
		listed, err := readEnvFile(launch.EnvFile)
		if err != nil {
			return nil, fmt.Errorf("cannot use the env_file %s: %w", launch.EnvFile, err)
		}
		maps.Copy(env, listed)
	}
	for name, value := range launch.Env {
		env[name] = spec.WithPort(value, life.Port, launch.Verbatim)
	}
	maps.Copy(env, Variables(id, life.Socket, life.Generation, life.Resumed))
	if launch.DataDir != "" {
		env[dataDirVariable] = launch.DataDir
	}
	delete(env, "HOLDFAST_PORT") // The caller may be a child with a port of its own.
	if life.Port != 0 {
		env["PORT"] = strconv.Itoa(life.Port)
		env["HOLDFAST_PORT"] = env["PORT"]
	}
	if life.Notify != "" && !life.Preparing {
		env["NOTIFY_SOCKET"] = life.Notify
		if life.Watchdog > 0 {
			env["WATCHDOG_USEC"] = fmt.Sprint(time.Duration(life.Watchdog).Microseconds())
		}
	}
	return env, nil
}

func readEnvFile(path string) (env map[string]string, err error) {
	err = probe.Pinned(path, func(pinned string) error {
		// Opening a device or a FIFO can have effects, or hang.
		if info, err := os.Stat(pinned); err != nil {
			return err
		} else if !info.Mode().IsRegular() || info.Size() > spec.MaxEnvFile {
			return errors.New("it must be a regular file of at most 1 MiB")
		}
		content, err := os.ReadFile(pinned)
		if err == nil {
			env, err = spec.ParseEnvFile(content)
		}
		return err
	})
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err // The caller names the path as it was written.
	}
	return env, err
}

// Variables are what every child is told about itself.
func Variables(id, socket string, generation uint64, resumed bool) map[string]string {
	resume := "0"
	if resumed {
		resume = "1"
	}
	return map[string]string{
		"HOLDFAST_ID":         id,
		"HOLDFAST_SOCKET":     socket,
		"HOLDFAST_GENERATION": strconv.FormatUint(generation, 10),
		"HOLDFAST_RESUME":     resume,
	}
}

// IsSystemdVariable is true of variables that are meant for one process of a unit.
func IsSystemdVariable(name string) bool {
	switch name {
	case "NOTIFY_SOCKET", "LISTEN_FDS", "LISTEN_PID", "LISTEN_PIDFDID", "LISTEN_FDNAMES", "WATCHDOG_USEC", "WATCHDOG_PID",
		"INVOCATION_ID", "JOURNAL_STREAM", "SYSTEMD_EXEC_PID", "MAINPID", "MANAGERPID":
		return true
	}
	return false
}

// Spawn starts the child of a life, and tracks it. After an error there is none.
func (h *Host) Spawn(id string, life record.Life, command proc.Command) (child proc.Identity, err error) {
	if err := checkNumbered(command); err != nil {
		return child, err
	}
	if err := h.makeSocketDir(id, life, command.Credential); err != nil {
		return child, err
	}
	if err := h.track(id, life); err != nil {
		return child, err
	}
	command.Open = func() (proc.Files, error) {
		files, err := h.openFiles(id, life)
		if err == nil && os.Geteuid() == 0 {
			h.warn(id, letReopen(files.Output, command.Credential))
		}
		return files, err
	}
	child, err = h.parent.Spawn(command, life.Tree)
	if err == nil {
		h.boundOutput(id, life)
	}
	return child, explainDenial(err, command)
}

// explainDenial names a directory that is closed to the child's user, since the kernel's error blames the program.
func explainDenial(err error, command proc.Command) error {
	user := command.Credential
	if !errors.Is(err, unix.EACCES) || user == nil {
		return err
	}
	for _, dir := range []string{command.Dir, filepath.Dir(command.Path)} {
		for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
			var info unix.Stat_t
			if unix.Stat(dir, &info) == nil && info.Mode&0o001 == 0 && info.Uid != user.Uid && info.Gid != user.Gid && !slices.Contains(user.Groups, info.Gid) {
				return fmt.Errorf("%w: uid %d may not pass through %s (try chmod o+x)", err, user.Uid, dir)
			}
		}
	}
	return err
}

// openFiles opens the files that a child begins with, and by which it is known.
func (h *Host) openFiles(id string, life record.Life) (files proc.Files, err error) {
	if life.Launching() {
		// What a launcher leaves, such as a tmux server, is not the ID's, so this descriptor marks nothing.
		files.Output, err = atomicfile.Open(h.dir.Output(id), unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT)
		return files, err
	}
	files.Output, err = proc.OpenOutput(h.dir.Output(id), life.Tree.OutputLocked)
	if err == nil && life.Tree.Cgroup == "" {
		files.Witness, err = proc.OpenWitness(h.dir.Witness(id))
	}
	return files, err
}

// letReopen lets a child open /dev/stdout, which checks the file's mode. A child that
// starts as root may turn into any user, so then all may write. No one else can reach
// the file, whose directory is closed. It stays root's, because only its owner can
// take a lease on it without CAP_LEASE, which a container lacks.
func letReopen(output *os.File, credential *syscall.Credential) error {
	info, err := output.Stat()
	if err != nil {
		return err
	}
	group, mode := -1, fs.FileMode(0o622)
	if credential != nil && credential.Uid != 0 {
		group, mode = int(credential.Gid), 0o660
	}
	return errors.Join(changeOwner(info, 0, group, output.Chown), output.Chmod(mode))
}
