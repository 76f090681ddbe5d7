package cli

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// options are the flags of ensure, start and restart.
type options struct {
	request ipc.EnsureRequest
	env     []string
}

// fieldFlag reads a field of a request as a service file's key is read.
type fieldFlag struct {
	field reflect.Value
	kind  keys.Type
}

func (f fieldFlag) Set(text string) error {
	if f.kind == keys.Hook {
		f.field.Set(reflect.ValueOf(spec.Shell(text)))
		return nil
	}
	return spec.Set(f.field, text)
}

func (f fieldFlag) String() string { return "" } // the help gives the default in words

func (f fieldFlag) Type() string {
	if f.kind == keys.Integer {
		return "number"
	}
	return string(f.kind)
}

// offFlag is the --no-NAME of a key that is on by default.
type offFlag struct{ fieldFlag }

func (f offFlag) Set(text string) error {
	off, err := strconv.ParseBool(text)
	if f.field.SetZero(); off {
		return f.fieldFlag.Set("false")
	}
	return err
}

func (o *options) declare(command *cobra.Command) {
	flags := command.Flags()
	flags.SortFlags = false
	for key, field := range spec.Fields(&o.request.Spec) {
		switch name, value := key.FlagName(), (fieldFlag{field, key.Type}); {
		case key.Flag == "":
		case key.Name == "env":
			flags.StringArrayVar(&o.env, name, nil, key.Flag)
		case key.Default == "true":
			flags.VarPF(offFlag{value}, name, "", key.Flag).NoOptDefVal = "true"
		case key.Type == keys.Bool:
			flags.VarPF(value, name, "", key.Flag).NoOptDefVal = "true"
		default:
			flags.Var(value, name, key.Flag)
		}
	}
	flags.Var(durationFlag(&o.request.Timeout), "timeout", "exit 6 if there is no answer by then; the attempt goes on")
}

func durationFlag(value *ipc.Duration) fieldFlag {
	return fieldFlag{reflect.ValueOf(value).Elem(), keys.Duration}
}

// idAndCommand splits "ID [-- CMD...]". An ID that begins with a dash comes
// after a "--" of its own.
func idAndCommand(command *cobra.Command, args []string) (id string, words []string, err error) {
	dash := command.ArgsLenAtDash()
	if dash == 0 && len(args) > 0 && strings.HasPrefix(args[0], "-") {
		before, after := splitAtDash(args)
		if dash = len(before); len(before) == len(args) {
			dash = -1
		}
		args = slices.Concat(before, after)
	}
	usage := fmt.Sprintf("the form is `holdfast %s`", command.Use)
	switch {
	case len(args) == 0 || dash == 0:
		return "", nil, usagef("the ID is missing: %s", usage)
	case dash > 1 || dash < 0 && len(args) > 1:
		return "", nil, usagef("unexpected %s after the ID: %s", shell.Printable(shell.Quote(args[1])), usage)
	case dash == 1 && len(args) == 1:
		return "", nil, usagef("no command follows --: %s", usage)
	}
	id, err = parseID(args[0])
	return id, args[1:], err
}

func parseID(text string) (string, error) {
	id, err := ident.Parse(text)
	if err != nil {
		return "", usagef("%v", err)
	}
	return id, nil
}

func parseIDs(texts []string) (ids []string, err error) {
	ids = make([]string, len(texts))
	for i, text := range texts {
		if ids[i], err = parseID(text); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

// parse checks the command line, before any daemon is started for it.
func (o *options) parse(command *cobra.Command, args []string) (request ipc.EnsureRequest, err error) {
	request = o.request
	if request.ID, request.Command, err = idAndCommand(command, args); err != nil {
		return request, err
	}
	for _, entry := range o.env {
		name, value, ok := strings.Cut(entry, "=")
		if !ok {
			return request, usagef("--env needs the form NAME=VALUE")
		}
		if request.Env == nil {
			request.Env = map[string]string{}
		}
		request.Env[name] = value
	}
	if len(request.Command) > 0 {
		request.Cwd = cmp.Or(request.Cwd, ".")
		request.Environ, request.Umask = callerEnvironment()
		proc.RestoreOpenFiles()
	}
	texts := slices.Concat(request.Command, request.StopCommand, request.PreStart, o.env)
	for key, field := range spec.Fields(&request.Spec) {
		if field.Kind() != reflect.String || field.IsZero() {
			continue
		}
		if key.Type == keys.Path {
			path, err := filepath.Abs(field.String())
			if err != nil {
				return request, usagef("cannot find the working directory, which may have been removed: %v", err)
			}
			field.SetString(path)
		}
		texts = append(texts, field.String())
	}
	// JSON would replace such bytes without a word.
	for _, text := range texts {
		if !utf8.ValidString(text) {
			return request, usagef("an argument, path or --env is not valid UTF-8: pass it in an exported variable instead")
		}
	}
	if err := spec.Check(request.Spec); err != nil {
		return request, usagef("%v", err)
	}
	return request, nil
}

// callerEnvironment returns our environment and umask in the forms of ipc.Spec.
func callerEnvironment() (environ []byte, umask string) {
	mask := unix.Umask(0o077)
	unix.Umask(mask)
	return []byte(strings.Join(os.Environ(), "\x00") + "\x00"), fmt.Sprintf("%03o", mask)
}
