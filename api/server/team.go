package server

import (
	"net/http"
	"strings"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/credentials/access"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/store"
)

// mayAccess reports whether a document is within the caller's reach. Only a team is restricted:
// it may read and write just the policies at or under its parent service.
func (r *request) mayAccess(id document.ID, text string) bool {
	if r.holder.Role != access.Team {
		return true
	}
	return id.Kind == document.Policy && strings.HasPrefix(document.Parent(text)+"/", r.holder.Parent+"/")
}

// hideOthersRules clears the text of the rules that a team may not read: those of services that are not under its parent.
func (r *request) hideOthersRules(rules []api.Rule) {
	for i, rule := range rules {
		if r.holder.Role == access.Team && !strings.HasPrefix(rule.Service, r.holder.Parent+"/") {
			rules[i].Text = ""
		}
	}
}

// notOwn refuses a team a document that is out of its reach.
func (r *request) notOwn(id document.ID) error {
	return refuse(http.StatusForbidden, "the token %q is for policies with \"parent: %s\" or one below that, and %s is not one", r.holder.Name, r.holder.Parent, id)
}

// terms returns the Terms that restrict a write to what its caller may do, and that also run check.
func (r *request) terms(dryRun bool, check func(stored map[document.ID]string) error) store.Terms {
	t := store.Terms{DryRun: dryRun, Author: r.holder.Name}
	var edited []document.ID // set by Check, which the store calls before Approve, and again on each retry
	t.Check = func(stored map[document.ID]string, edits []store.Edit) error {
		edited = nil
		for _, e := range edits {
			_, exists := stored[e.ID]
			mayReplace := !exists || r.mayAccess(e.ID, e.Before)
			mayStore := e.After == "" || r.mayAccess(e.ID, e.After)
			if !mayReplace || !mayStore {
				return r.notOwn(e.ID)
			}
			edited = append(edited, e.ID)
		}
		return check(stored)
	}
	if r.holder.Role == access.Team {
		t.Approve = func(p *policy.Policy) error { return p.Confine(r.holder.Parent, edited) }
	}
	return t
}
