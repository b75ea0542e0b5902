package access

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func issue(t *testing.T, path string, h Holder) string {
	t.Helper()
	token, err := Issue(path, h)
	if err != nil {
		t.Fatal(err)
	}
	return token
}

func rewrite(t *testing.T, path string, edit func(string) string) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err == nil {
		err = os.WriteFile(path, []byte(edit(string(text))), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// withAdmin returns a file that has one token, and what follows it.
func withAdmin(t *testing.T) (path, token string, tokens *Tokens) {
	path = filepath.Join(t.TempDir(), "tokens.yaml")
	token = issue(t, path, Holder{Name: "root", Role: Admin})
	tokens, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	return path, token, tokens
}

func TestATokenWorksFromItsIssueUntilItsLineIsDeleted(t *testing.T) {
	path, admin, tokens := withAdmin(t)
	team := Holder{Name: "storage", Role: Team, Parent: "dfs/hbase"}
	token := issue(t, path, team)
	if holder, known, err := tokens.Check(token); holder != team || !known || err != nil {
		t.Fatalf("a new token gives %+v, %v, %v", holder, known, err)
	}
	for _, wrong := range []string{"", token + "x", strings.ToLower(token), digest(token)} {
		if _, known, _ := tokens.Check(wrong); known {
			t.Errorf("%q is let in", wrong)
		}
	}

	rewrite(t, path, func(text string) string {
		before, _, _ := strings.Cut(text, `- {name: "storage"`)
		return before
	})
	_, teamIsKnown, _ := tokens.Check(token)
	_, adminIsKnown, _ := tokens.Check(admin)
	if teamIsKnown || !adminIsKnown {
		t.Errorf("after one line is deleted, its token is known: %v, and the other: %v", teamIsKnown, adminIsKnown)
	}
}

func TestTheFileIsPrivateAndHoldsNoToken(t *testing.T) {
	path, token, _ := withAdmin(t)
	text, _ := os.ReadFile(path)
	if info, _ := os.Stat(path); info.Mode().Perm() != 0o600 || strings.Contains(string(text), token) {
		t.Errorf("with mode %v, it holds\n%s", info.Mode(), text)
	}
}

func TestNobodyIsLetInWhileTheFileIsDamaged(t *testing.T) {
	sum := strings.Repeat("0", 64)
	for name, line := range map[string]string{
		"not YAML":               "- {name: [",
		"an unknown role":        "- {name: x, role: boss, sha256: '" + sum + "'}",
		"a team with no parent":  "- {name: x, role: team, sha256: '" + sum + "'}",
		"an admin with a parent": "- {name: x, role: admin, parent: dfs, sha256: '" + sum + "'}",
		"a short digest":         "- {name: x, role: read, sha256: abc}",
	} {
		path, token, tokens := withAdmin(t)
		rewrite(t, path, func(text string) string { return text + line })
		if _, known, err := tokens.Check(token); known || err == nil || !strings.Contains(err.Error(), path+":") {
			t.Errorf("%s: known: %v, error: %v", name, known, err)
		}
		rewrite(t, path, func(text string) string { return strings.TrimSuffix(text, line) })
		if _, known, err := tokens.Check(token); !known || err != nil {
			t.Errorf("%s, once mended: known: %v, error: %v", name, known, err)
		}
	}

	path, token, tokens := withAdmin(t)
	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	if _, known, err := tokens.Check(token); known || err == nil {
		t.Errorf("with no file: known: %v, error: %v", known, err)
	}
}

func TestIssueSpoilsNoFile(t *testing.T) {
	path, admin, tokens := withAdmin(t)
	if _, err := Issue(path, Holder{Name: "root", Role: Read}); err == nil {
		t.Error("a name was issued twice")
	}
	if _, err := Issue(path, Holder{Name: "two words", Role: Read}); err == nil {
		t.Error("a bad name was issued")
	}
	rewrite(t, path, strings.TrimSpace) // as some editors save it
	for _, token := range []string{issue(t, path, Holder{Name: "viewer", Role: Read}), admin} {
		if _, known, err := tokens.Check(token); !known {
			t.Errorf("a token is not known: %v", err)
		}
	}
}
