package workload

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/internal/testkit/seeded"
)

func TestParse(t *testing.T) {
	for _, c := range []struct {
		kind               Kind
		text, value, error string
	}{
		{Cgroup, "batch.slice/", "/batch.slice", ""},
		{Cgroup, "/", "/", ""},
		{Cgroup, "/sys/fs/cgroup/batch.slice", "", "mount point"},
		{Cgroup, "/a/../b", "", `".."`},
		{Cgroup, "/a/*", "", "take patterns"},
		{Unit, "postgresql", "postgresql.service", ""},
		{Unit, "php8.2-fpm", "php8.2-fpm.service", ""},
		{Unit, "backup-*", "backup-*", ""},
		{Unit, "batch.slice", "batch.slice", ""},
		{Unit, "backup.timer", "", "no processes"},
		{Unit, "backup.servcie", "", `did you mean "backup.service"?`},
		{Unit, "batch.Slice", "", `did you mean "batch.slice"?`},
		{Unit, "backup.servce", "", `write "backup.servce.service"`},
		{Unit, "backup.servce.service", "backup.servce.service", ""},
		{Unit, "snap.lxd.daemon", "snap.lxd.daemon.service", ""},
		{Unit, "a,b", "", "not the name"},
		{Container, "a,b", "", "not the name"},
		{User, "a,b", "", "not the name"},
		{Unit, "a\nb", "", "control character"},
		{Container, "/web", "web", ""},
		{Container, "nginx:1.27", "", "NAMES"},
		{ContainerLabel, "team=m l", "team=m l", ""},
		{ContainerLabel, "team: ml", "", "team=ml"},
		{User, "034", "34", ""},
		{User, "-1", "", "not the name"},
		{User, "4294967295", "", "not the name"},
		{User, "", "", "empty"},
		{Mark, "16", "0x10", ""},
		{Mark, "010", "0xa", ""},
		{Mark, "0x10/0xff", "", "no mask"},
	} {
		got, err := c.kind.Parse(c.text)
		if c.error == "" && (err != nil || got.Value != c.value) || c.error != "" && (err == nil || !strings.Contains(err.Error(), c.error)) {
			t.Errorf("%s %q gives %q, %v; want %q, %q", c.kind, c.text, got.Value, err, c.value, c.error)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(uint8(0), "/a/b")
	f.Add(uint8(1), `a\x2db@*`)
	f.Add(uint8(5), "0X1f")
	f.Fuzz(func(t *testing.T, kind uint8, text string) {
		c, err := Kinds[int(kind)%len(Kinds)].Parse(text)
		if err != nil {
			return
		}
		if again, err := c.Kind.Parse(c.Value); again != c || err != nil {
			t.Errorf("%q is read as %v, and that as %v, %v", text, c, again, err)
		}
		if list := Of(c).List(); !slices.Equal(list, []Condition{c}) {
			t.Errorf("the set of %v lists %v", c, list)
		}
	})
}

func TestBothSetsHoldJustWhenEachDoes(t *testing.T) {
	conditions := rapid.SampledFrom([]Condition{
		{Cgroup, "/"}, {Cgroup, "/a"}, {Cgroup, "/a/b"}, {Cgroup, "/ab"}, {Unit, "a*"}, {Unit, "*b.service"},
		{Container, "*"}, {ContainerLabel, "k"}, {ContainerLabel, "k=v"}, {User, "0"}, {User, "root"}, {Mark, "0x1"}, {Mark, "0x2"},
	})
	seeded.Check(t, 2000, func(t *rapid.T) {
		owner := Owner{
			Cgroup:        rapid.SampledFrom([]string{"", "/", "/a", "/a/b/c", "/ab"}).Draw(t, "cgroup"),
			Units:         rapid.SliceOfN(rapid.SampledFrom([]string{"a.slice", "ab.service"}), 0, 2).Draw(t, "units"),
			ContainerName: rapid.SampledFrom([]string{"", "web"}).Draw(t, "container"),
			Labels:        rapid.SampledFrom([]map[string]string{nil, {"k": ""}, {"k": "v"}}).Draw(t, "labels"),
			Users:         []string{"0", "root"},
			Mark:          "0x1",
		}
		all, isPossible, want := Conditions{}, true, true
		for _, c := range rapid.SliceOfN(conditions, 1, 4).Draw(t, "conditions") {
			var some bool
			all, some = all.And(Of(c))
			isPossible = isPossible && some
			want = want && owner.Has(c)
		}
		if got := isPossible && owner.Meets(all); got != want {
			t.Fatalf("%v holds: %v, want %v", all, got, want)
		}
	})
}

func TestWhatHolds(t *testing.T) {
	owner := Owner{Cgroup: "/ab/c", Units: []string{"a.slice", `x\x2dy@1.service`}, ContainerName: "build-7", Labels: map[string]string{"team": "ml"}}
	for c, want := range map[Condition]bool{
		{Cgroup, "/ab"}: true, {Cgroup, "/a"}: false, {Cgroup, "/"}: true, {Cgroup, "/ab/c/d"}: false,
		{Unit, "a.slice"}: true, {Unit, `x\x2dy@*.service`}: true, {Unit, "x.service"}: false,
		{Container, "build-*"}: true, {Container, "build"}: false,
		{ContainerLabel, "team"}: true, {ContainerLabel, "team=ml"}: true, {ContainerLabel, "team="}: false,
		{User, "0"}: false, {Mark, "0x0"}: false,
	} {
		if got := owner.Has(c); got != want {
			t.Errorf("%v holds: %v", c, got)
		}
	}
}

func TestAWorkloadGainsNothingByNamingItsOwnCgroups(t *testing.T) {
	a, b := strings.Repeat("a", 64), strings.Repeat("b", 64)
	for _, c := range []struct{ cgroup, units, container string }{
		{"/", "", ""},
		{"/system.slice/system-pg.slice/pg@15.service", "system.slice system-pg.slice pg@15.service", ""},
		{"/system.slice/_cpu.service", "system.slice cpu.service", ""},
		{"/user.slice/user@1000.service/app.slice/db.service/" + a, "user.slice user@1000.service", ""},
		{"/system.slice/docker-" + a + ".scope/docker-" + b + ".scope", "system.slice docker-" + a + ".scope", a},
		{"/docker/" + a + "/system.slice/db.service/" + b, "", a},
	} {
		if units, container := strings.Join(UnitsOf(c.cgroup), " "), ContainerOf(c.cgroup); units != c.units || container != c.container {
			t.Errorf("%s is in the units %q and the container %q", c.cgroup, units, container)
		}
	}
}
