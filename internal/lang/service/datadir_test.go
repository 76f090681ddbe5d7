package service

import (
	"slices"
	"strings"
	"testing"
)

func TestKeysOfATenant(t *testing.T) {
	got, _, err := mustCompile(t, `
service "app" {
  command          = ["app", "--in", data_dir]
  data_dir         = "../data//${instance}/"
  socket           = "${data_dir}/s.sock"
  resume_if_exists = "${data_dir}/./session.json"
  dynamic_user     = true
}`).Service("app@a b", "/default.sock")
	const dir = "/etc/data/a b"
	if err != nil || got.DataDir != dir || got.ResumeIfExists != dir+"/session.json" || got.Socket != dir+"/s.sock" ||
		!slices.Equal(got.Command, []string{"app", "--in", dir}) || !got.DynamicUser || got.Cwd != "" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestEachIDHasADataDirOfItsOwn(t *testing.T) {
	const neighbours = `
service "one" {
  command  = ["x"]
  data_dir = "/srv/one"
}
service "many" {
  command  = ["x"]
  data_dir = "/srv/deep/many/${instance}"
}`
	for _, test := range []struct{ dataDir, id, want string }{
		{"/srv/${instance}", "s@a", "/srv/a"},
		{"/srv/${instance}", "s@..a@b", "/srv/..a@b"},
		{"/srv/${instance}", "s@a/", "with a /"},
		{"/srv/${instance}", "s@./a", "with a /"},
		{"/srv/${instance}", "s@a/b", "with a /"},
		{"/srv/${instance}", "s@/a", "with a /"},
		{"/srv/${instance}", "s@.", "out of its directory"},
		{"/srv/${instance}", "s@..", "out of its directory"},
		{"/srv/${instance}", "s@", "is empty"},
		{"/srv/${instance}", "s", "is empty"},
		{"/srv/${instance}.data", "s@" + strings.Repeat("x", 251), "too long"},
		{"/srv/${instance}", "s@one", `overlap that of "one"`},
		{"/srv/${instance}/data", "s@one", `overlap that of "one"`},
		{"/srv/${instance}", "s@deep", `overlap that of "many"`},
		{"/srv/${instance}/data", "s@deep", "/srv/deep/data"},
		{"/srv/${id}", "s@a", "/srv/s@a"},
		{"/srv/${id}", "s", "/srv/s"},
		{"/srv/${id}", "s@", "is empty"},
		{"/srv/${id}", "s@a/b", "with a /"},
		{"/srv/${id}/${instance}", "s", "is empty"},
		{"/srv/s/", "s", "/srv/s"},
		{"/srv/s/", "s@a", `belongs to the ID "s"`},
	} {
		config := mustCompile(t, "service \"s\" {\ncommand = [\"x\"]\ndata_dir = \""+test.dataDir+"\"\n}"+neighbours)
		got, _, err := config.Service(test.id, "/default.sock")
		if err == nil && got.DataDir != test.want || err != nil && (test.want[0] == '/' || !strings.Contains(err.Error(), test.want)) {
			t.Errorf("%s for %q: got %q, %v, want %q", test.dataDir, test.id, got.DataDir, err, test.want)
		}
	}
}
