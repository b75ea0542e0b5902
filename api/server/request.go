package server

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"sort"
	"strings"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/credentials/access"
	"github.com/parley-sdn/parley/internal/strict"
)

// A request notes the first parameter that is wrong, so that err needs one check after all are read.
type request struct {
	*http.Request
	holder access.Holder
	query  url.Values
	err    error
}

func newRequest(r *http.Request, parameters []string) (*request, error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, refuse(http.StatusBadRequest, "cannot read the query: %v", err)
	}
	for key := range query {
		if !slices.Contains(parameters, key) && strings.HasPrefix(r.URL.Path, "/v1/") {
			return nil, badParameter(key, errors.New("the route has no such parameter"+strict.Suggest(key, parameters)))
		}
	}
	return &request{Request: r, query: query}, nil
}

// all returns every value of a parameter.
func all[T any](r *request, name string, parse func(string) (T, error)) (values []T) {
	for _, text := range r.query[name] {
		value, err := parse(text)
		values = append(values, value)
		if err != nil && r.err == nil {
			r.err = badParameter(name, err)
		}
	}
	return values
}

// one returns the value of a parameter, or zero.
func one[T any](r *request, name string, parse func(string) (T, error)) (value T) {
	values := all(r, name, parse)
	if len(values) > 1 && r.err == nil {
		r.err = badParameter(name, errors.New("it is given twice"))
	}
	if len(values) > 0 {
		value = values[0]
	}
	return value
}

// flag takes a parameter with no value as true.
func flag(text string) (bool, error) {
	if text == "" || text == "1" || text == "0" {
		return text != "0", nil
	}
	return strict.Bool(text)
}

var positive = strict.Between(1, math.MaxInt32)

func (r *request) documents(name string) []document.ID {
	ids := all(r, name, document.ParseID)
	slices.SortFunc(ids, func(a, b document.ID) int { return cmp.Compare(a.String(), b.String()) })
	return slices.Compact(ids)
}

// page returns the part of a list that the request asks for. The list is sorted by
// key, so that a page begins in the right place even if the item before it has gone.
func page[T any](r *request, items []T, key func(T) string) (some []T, next string) {
	limit, after := one(r, "limit", positive), one(r, "after", strict.Text)
	items = items[sort.Search(len(items), func(i int) bool { return key(items[i]) > after }):]
	if limit > 0 && len(items) > limit {
		return items[:limit], key(items[limit-1])
	}
	return append([]T{}, items...), ""
}

// pageInOrder is page for a list in the order of the documents, which changes only with them.
func pageInOrder[T any](r *request, items []T, key func(T) string) (some []T, next string) {
	limit, after := one(r, "limit", positive), one(r, "after", strict.Text)
	i := slices.IndexFunc(items, func(item T) bool { return key(item) == after })
	if after != "" && i < 0 && r.err == nil {
		r.err = badParameter("after", fmt.Errorf("%q is no longer in the list; start again", after))
	}
	items = items[i+1:]
	if limit > 0 && len(items) > limit {
		return items[:limit], key(items[limit-1])
	}
	return append([]T{}, items...), ""
}
