package service

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func withKeys(keys string) string { return "service \"t\" {\ncommand = [\"x\"]\n" + keys + "\n}\n" }

func withGateway(keys string) string {
	return "gateway {\nlisten = \":80\"\nroute \"t\" { host = \"{instance}.a\" }\n" + keys + "\n}\n"
}

func TestDataDirCannotHoldTheServiceFiles(t *testing.T) {
	root := t.TempDir()
	for _, dir := range []string{"srv/conf", "srv/linked", "srv/hop", "etc"} {
		check.NoError(t, os.MkdirAll(filepath.Join(root, dir), 0o700))
	}
	for link, target := range map[string]string{
		"alias": "srv", "loop": "loop", "etc/holdfast": "../srv/hop/on", "srv/hop/on": root + "/srv/conf", "srv/conf/b.hcl": "../linked/b.hcl",
	} {
		check.NoError(t, os.Symlink(target, filepath.Join(root, link)))
	}
	check.NoError(t, os.WriteFile(root+"/srv/linked/b.hcl", nil, 0o600))
	for _, test := range []struct{ dataDir, id, refusedBy string }{
		{".", "t", "validate"},
		{"..", "t", "validate"},
		{"ROOT/srv", "t", "validate"},
		{"ROOT/alias/conf", "t", "validate"},
		{"ROOT/srv/${instance}", "t@conf", "ensure"},
		{"ROOT/alias/${instance}", "t@conf", "ensure"},
		{"ROOT/srv/${instance}", "t@hop", "ensure"},
		{"ROOT/srv/${instance}", "t@linked", "ensure"},
		{"ROOT/srv/${instance}", "t@conf2", ""},
		{"ROOT/loop/x", "t", ""},
		{"${instance}", "t@conf", ""},
		{"data", "t", ""},
	} {
		text := withKeys(`data_dir = "` + strings.ReplaceAll(test.dataDir, "ROOT", root) + `"`)
		check.NoError(t, os.WriteFile(root+"/srv/conf/a.hcl", []byte(text), 0o600))
		refusedBy := "validate"
		config, err := Load(root + "/etc/holdfast")
		if err == nil {
			refusedBy = "ensure"
			_, _, err = config.Service(test.id, "/s")
		}
		if err == nil {
			refusedBy = ""
		} else {
			check.Mentions(t, err.Error(), "the folder of the service files")
		}
		check.Same(t, "what refuses "+test.dataDir+" for "+test.id, refusedBy, test.refusedBy)
	}
}

func TestSlipsAreExplained(t *testing.T) {
	const data = "data_dir = \"/srv/${instance}\"\n"
	tcp := func(cert, key string) string {
		return withKeys("") + withGateway("tcp \"t\" {\nlisten = \":1\"\nhost = \"a\"\ntls_cert = "+cert+"\ntls_key = "+key+"\n}")
	}
	for text, want := range map[string]string{
		withKeys(`data_dir = "/usr/"`):                                        "belongs to the system",
		withKeys(`data_dir = "/etc/${instance}"`) + `service "t@holdfast" {}`: "the folder of the service files",

		withKeys(`data_dir = true`):                                                          "data_dir must be a path, not a bool",
		withKeys(`data_dir = "~/${instance}"`):                                               "a ~ in data_dir",
		withKeys(`resume_if_exists = 1`):                                                     "resume_if_exists must be a path, not a number",
		withKeys(`resume_if_exists = instance == "a"`):                                       "must be a path, not a bool",
		withKeys(`resume_if_exists = ""`):                                                    "resume_if_exists is empty",
		withKeys("") + withGateway(`access_log = true`):                                      "access_log must be a path",
		withKeys("") + withGateway(`access_log = "~/log"`):                                   "a ~ in access_log",
		withKeys("") + withGateway("route \"t\" {\nhost = \"b\"\nwaiting_page = \"~/a\"\n}"): "a ~ in waiting_page",
		tcp(`true`, `"k"`):                                                                   "tls_cert must be a path",
		tcp(`"c"`, `""`):                                                                     "tls_key is empty",

		withKeys(data + `resume_if_exists = "session.json"`):       `write it like "${data_dir}/`,
		withKeys(data + `resume_if_exists = "${instance}/s"`):      "a relative resume_if_exists",
		withKeys(data + `resume_if_exists = data_dir`):             "always be true",
		withKeys(data + `resume_if_exists = "/srv/${instance}/"`):  "always be true",
		withKeys(data + `resume_if_exists = "${data_dir}/.."`):     "always be true",
		withKeys(data + `resume_if_exists = "${data_dir}/*.json"`): "not a pattern",

		withKeys(`retry_reads = true`):                     "it belongs in a route",
		withKeys(`route "t" {}`):                           "it belongs in the gateway",
		withKeys(`metrics {}`):                             "it belongs at the top level",
		withKeys("") + withGateway(`queue_timeout = "1s"`): "it belongs in a service",
		withKeys("") + withGateway(`create = true`):        "it belongs in a route or in a tcp block",

		withKeys(`dynamic_user = true`) + `service "t@a" { user = "web" }`:  `add dynamic_user = null to service "t@a"`,
		withKeys(`group = "web"`) + `service "t@a" { dynamic_user = true }`: `add group = null to service "t@a"`,
	} {
		_, err := compileText(text)
		check.Mentions(t, fmt.Sprint(err), want)
	}
}

func TestPathsThatOnlyLookLikeSlips(t *testing.T) {
	for _, keys := range []string{
		"cwd = true\nenv_file = \"~/env\"\nsocket = \"\"",
		`resume_if_exists = "sessions/${instance}"`,
		"data_dir = instance\nresume_if_exists = \"${data_dir}/${id}\"",
	} {
		_, _, err := mustCompile(t, withKeys(keys)).Service("t@~*", "/s")
		check.NoError(t, err)
	}
}

func TestResumeIsCheckedForEachID(t *testing.T) {
	config := mustCompile(t, withKeys("data_dir = \"/srv/${id}\"\nresume_if_exists = instance == \"a\" ? \"s\" : \"${data_dir}/s\""))
	_, _, err := config.Service("t@a", "/s")
	check.Mentions(t, fmt.Sprint(err), "a relative resume_if_exists")
}

func TestWaitsBeyondTheGatewaysAreWarnedOf(t *testing.T) {
	const queue = "max_instances = 1\nqueue_timeout = \"1min\""
	for text, want := range map[string]string{
		withKeys(`drain_timeout = "45s"`) + withGateway(""):                                     "drain_timeout",
		withKeys(`drain_timeout = "44s"`) + withGateway(""):                                     "",
		withKeys(queue) + withGateway("") + `service "t@a" {}`:                                  "queue_timeout",
		withKeys(queue) + withGateway(`wake_timeout = "2min"`):                                  "",
		withKeys("") + withGateway(`wake_timeout = "5s"`):                                       "the default drain_timeout",
		withKeys("") + withGateway("") + `service "t@a" { drain_timeout = "1h" }`:               "drain_timeout",
		withKeys(queue) + "gateway {\ntcp \"t\" { listen = \":1\" }\n}":                         "queue_timeout",
		withKeys("") + withGateway("") + "service \"u\" {\ncommand = [\"x\"]\n" + queue + "\n}": "",
	} {
		var subjects []string
		for _, warning := range mustCompile(t, text).Warnings {
			subject, _, _ := strings.Cut(warning.Message, " is not below")
			subjects = append(subjects, subject)
		}
		check.Same(t, text, strings.Join(subjects, ", "), want)
	}
}
