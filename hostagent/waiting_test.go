package hostagent

import (
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestEachProblemIsLoggedOnce(t *testing.T) {
	var out strings.Builder
	problems, now := problemLog{log: slog.New(slog.NewTextHandler(&out, nil))}, time.Unix(1e9, 0)
	for i := range 1000 {
		now = now.Add(time.Second)
		problems.note(now, []string{"first", "", "second"}[i%3])
	}
	if strings.Count(out.String(), "\n") != 2 {
		t.Errorf("problems that take turns gave\n%s", &out)
	}
	problems.note(now.Add(time.Hour), "first")
	if strings.Count(out.String(), "first") != 2 {
		t.Errorf("one that came back an hour later gave\n%s", &out)
	}
}
