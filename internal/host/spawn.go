package host

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

const defaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// Prepare finds the program, directory and user of a launch, and changes nothing.
func (h *Host) Prepare(id string, life record.Life, launch record.Launch) (proc.Command, error) {
	account, credential, err := lookUp(launch)
	if err != nil {
		return proc.Command{}, err
	}
	words := launch.Command
	if life.Resumed && len(launch.ResumeCommand) > 0 {
		words = launch.ResumeCommand
	}
	command := proc.Command{Args: slices.Clone(words), Dir: launch.Cwd, Credential: credential}
	if !launch.Verbatim {
		for i, word := range words {
			command.Args[i] = strings.ReplaceAll(word, "{socket}", life.Socket)
		}
	}
	if command.Dir == "" {
		command.Dir = "/"
		if info, err := os.Stat(account.HomeDir); err == nil && info.IsDir() {
			command.Dir = account.HomeDir
		}
	}
	env := h.environment(id, life, launch, account)
	if _, set := env["PWD"]; set {
		env["PWD"] = command.Dir
	}
	for _, name := range slices.Sorted(maps.Keys(env)) {
		command.Env = append(command.Env, name+"="+env[name])
	}
	if command.Umask, err = spec.ParseUmask(launch.Umask); err != nil {
		return proc.Command{}, err
	}
	command.Path, err = proc.FindProgram(command.Args[0], cmp.Or(env["PATH"], defaultPath), command.Dir)
	return command, err
}

func (h *Host) environment(id string, life record.Life, launch record.Launch, account *user.User) map[string]string {
	env := map[string]string{}
	if launch.Environ == nil {
		env = map[string]string{"PATH": defaultPath, "LANG": "C.UTF-8", "HOME": account.HomeDir, "USER": account.Username, "LOGNAME": account.Username}
	}
	for entry := range strings.SplitSeq(string(launch.Environ), "\x00") {
		if name, value, ok := strings.Cut(entry, "="); ok && !IsSystemdVariable(name) {
			env[name] = value
		}
	}
	maps.Copy(env, launch.Env)
	maps.Copy(env, Variables(id, life.Socket, life.Generation, life.Resumed))
	if life.Ready.Kind == spec.ReadyNotify {
		env["NOTIFY_SOCKET"] = h.notifyPath(id)
	}
	return env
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

// lookUp returns whom a launch runs as, with a credential if that is not us.
func lookUp(launch record.Launch) (*user.User, *syscall.Credential, error) {
	account, err := user.Current() // cached
	if err != nil {
		account = &user.User{Uid: strconv.Itoa(os.Geteuid()), Gid: strconv.Itoa(os.Getegid()), HomeDir: cmp.Or(os.Getenv("HOME"), "/")}
	}
	if launch.User == "" && launch.Group == "" {
		return account, nil, nil
	}
	if launch.User != "" {
		if account, err = user.Lookup(launch.User); err != nil {
			if account, err = user.LookupId(launch.User); err != nil {
				return nil, nil, fmt.Errorf("cannot run as user %q: there is no such user", launch.User)
			}
		}
	}
	credential := &syscall.Credential{Uid: number(account.Uid), Gid: number(account.Gid)}
	if launch.Group != "" {
		if credential.Gid, err = GroupID(launch.Group); err != nil {
			return nil, nil, err
		}
	}
	if os.Geteuid() != 0 {
		if int(credential.Uid) != os.Geteuid() || int(credential.Gid) != os.Getegid() {
			return nil, nil, errors.New("cannot change user or group: the daemon does not run as root")
		}
		return account, nil, nil
	}
	groups, _ := account.GroupIds() // with none, the child has only its own
	for _, group := range groups {
		credential.Groups = append(credential.Groups, number(group))
	}
	return account, credential, nil
}

// GroupID looks a group up by name, or else takes it for a number.
func GroupID(name string) (uint32, error) {
	if group, err := user.LookupGroup(name); err == nil {
		return number(group.Gid), nil
	}
	if gid, err := strconv.ParseUint(name, 10, 31); err == nil {
		return uint32(gid), nil
	}
	return 0, fmt.Errorf("there is no group %q: create it, or correct the name", name)
}

// number reads an ID from os/user, which on Linux is always decimal.
func number(id string) uint32 {
	n, err := strconv.ParseUint(id, 10, 32)
	if err != nil {
		return 1<<32 - 1 // which the kernel refuses, where 0 would be root
	}
	return uint32(n)
}

// Spawn starts the child of a life. After an error there is none.
func (h *Host) Spawn(id string, life record.Life, command proc.Command) (child proc.Identity, err error) {
	if err := h.makeSocketDir(id, life, command.Credential); err != nil {
		return child, err
	}
	if err := h.Attend(id, life); err != nil {
		return child, err
	}
	if life.Launcher {
		// What a launcher leaves, such as a tmux server, is not the ID's.
		command.Output, err = atomicfile.Open(h.dir.Output(id), unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT)
	} else {
		command.Output, err = proc.OpenWitness(h.dir.Output(id))
	}
	if err != nil {
		return child, err
	}
	defer command.Output.Close()
	if life.Tree.Cgroup == "" && !life.Launcher {
		if command.Witness, err = proc.OpenWitness(h.dir.Witness(id)); err != nil {
			return child, err
		}
		defer command.Witness.Close()
	}
	return h.parent.Spawn(command, life.Tree)
}
