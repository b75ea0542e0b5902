// Package access keeps the tokens of the REST API.
//
// A YAML file lists each token's holder with the token's SHA-256 digest, and never the token
// itself. Issue appends to the file, and an operator revokes a token by deleting its line. Tokens
// reads the file at every check, so both take effect at once. While the file is missing or has
// an error, no token is accepted.
package access

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"github.com/parley-sdn/parley/internal/strict"
)

// Role is what a token allows.
type Role string

// The roles.
const (
	Admin Role = "admin"
	Read  Role = "read"
	Team  Role = "team" // reads the traffic, and has the documents under one parent service
)

// ParseRole reads a role.
func ParseRole(text string) (Role, error) {
	if role := Role(strings.ToLower(text)); role == Admin || role == Read || role == Team {
		return role, nil
	}
	return "", fmt.Errorf("unknown role %q%s", text, strict.Suggest(text, []string{string(Admin), string(Read), string(Team)}))
}

// ParseParent reads the path of a service.
func ParseParent(text string) (string, error) {
	text = strings.Trim(text, "/")
	for name := range strings.SplitSeq(text, "/") {
		if _, err := strict.Name(name); err != nil {
			return "", err
		}
	}
	return text, nil
}

// Holder is the owner of a token.
type Holder struct {
	Name   string
	Role   Role
	Parent string // the service under which a Team has its policies; empty for other roles
}

func digest(token string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(token))) }

func parseDigest(text string) (string, error) {
	if sum, err := hex.DecodeString(text); err != nil || len(sum) != sha256.Size {
		return "", errors.New("it is 64 hexadecimal digits")
	}
	return strings.ToLower(text), nil
}

// parse returns the holders by their digests. Its error is a strict.Problems.
func parse(path string, data []byte) (map[string]Holder, error) {
	var problems strict.Problems
	text, _ := strict.Decode(path, data, &problems)
	holders := map[string]Holder{}
	for _, item := range strict.Parse(text, strict.Place{Source: path, Line: 1}, &problems).List() {
		f := item.Fields("name", "role", "parent", "sha256")
		var h Holder
		h.Name, _ = strict.Scalar(f.Require("name"), strict.Name)
		h.Role, _ = strict.Scalar(f.Require("role"), ParseRole)
		h.Parent, _ = strict.Scalar(f.Get("parent"), ParseParent)
		hasParent, needsParent := f.Get("parent").Present(), h.Role == Team
		if h.Role != "" && hasParent != needsParent {
			item.Refuse("the role team needs a parent, and no other role takes one")
		}
		sum, _ := strict.Scalar(f.Require("sha256"), parseDigest)
		holders[sum] = h
	}
	return holders, problems.Err()
}

// Issue adds a holder to a file, which it makes if need be, and returns the token.
// It only appends, so a controller never reads half a list.
func Issue(path string, h Holder) (token string, err error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	data, err := io.ReadAll(file)
	if err != nil {
		return "", err
	}
	holders, err := parse(path, data)
	if err != nil {
		return "", err
	}
	for _, other := range holders {
		if other.Name == h.Name {
			return "", fmt.Errorf("%s has a token named %q already; delete its line to replace it", path, h.Name)
		}
	}
	token = "parley_" + rand.Text()
	line := entry(data, h, token)
	if _, err := parse(path, append(data, line...)); err != nil {
		return "", fmt.Errorf("%s is not a list with one token on each line: %w", path, err)
	}
	_, err = file.WriteString(line)
	return token, err
}

// entry returns the text to append to a file's data for a new token. It starts an empty file with a comment.
func entry(data []byte, h Holder, token string) string {
	parent := ""
	if h.Role == Team {
		parent = fmt.Sprintf(" parent: %q,", h.Parent)
	}
	line := fmt.Sprintf("- {name: %q, role: %s,%s sha256: %q}\n", h.Name, h.Role, parent, digest(token))
	switch {
	case len(data) == 0:
		return "# The tokens of the REST API. To revoke one, delete its line; controllers notice at once.\n" + line
	case !bytes.HasSuffix(data, []byte("\n")):
		return "\n" + line
	}
	return line
}

// Tokens checks tokens against a file, as that is at the time. It is safe for concurrent use.
type Tokens struct {
	path string

	mu      sync.Mutex
	data    []byte // as last parsed
	holders map[string]Holder
	err     error
}

// Open reads a file of tokens.
func Open(path string) (*Tokens, error) {
	t := &Tokens{path: path}
	_, _, err := t.Check("")
	return t, err
}

// Check returns the holder of a token. While the file is missing or damaged, no token is known:
// the edit that broke the file may have been meant to revoke one.
func (t *Tokens) Check(token string) (h Holder, known bool, err error) {
	data, err := os.ReadFile(t.path) // each time, so that a token works as soon as it is printed
	if err != nil {
		return Holder{}, false, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if !bytes.Equal(data, t.data) {
		t.data = data
		t.holders, t.err = parse(t.path, data)
	}
	h, known = t.holders[digest(token)]
	return h, known && t.err == nil, t.err
}
