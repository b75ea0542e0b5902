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

// A request is an HTTP request with its caller and its parsed query. Reading a parameter that is
// wrong sets err, and the first error stays. A handler must check err after it has read them all.
type request struct {
	*http.Request
	holder access.Holder
	query  url.Values
	err    error
}

// newRequest parses the query. Under /v1/, it refuses any parameter that is not listed.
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

// params returns every value of a query parameter.
func params[T any](r *request, name string, parse func(string) (T, error)) (values []T) {
	for _, text := range r.query[name] {
		value, err := parse(text)
		values = append(values, value)
		if err != nil && r.err == nil {
			r.err = badParameter(name, err)
		}
	}
	return values
}

// param returns the value of a query parameter that may be given once, or zero if it is absent.
func param[T any](r *request, name string, parse func(string) (T, error)) (value T) {
	values := params(r, name, parse)
	if len(values) > 1 && r.err == nil {
		r.err = badParameter(name, errors.New("it is given twice"))
	}
	if len(values) > 0 {
		value = values[0]
	}
	return value
}

// flag parses a boolean parameter. One that has no value, as in "?limited", is true.
func flag(text string) (bool, error) {
	if text == "" || text == "1" || text == "0" {
		return text != "0", nil
	}
	return strict.Bool(text)
}

var positive = strict.Between(1, math.MaxInt32)

// documents returns the documents that a parameter names, sorted and without repeats.
func (r *request) documents(name string) []document.ID {
	ids := params(r, name, document.ParseID)
	slices.SortFunc(ids, func(a, b document.ID) int { return cmp.Compare(a.String(), b.String()) })
	return slices.Compact(ids)
}

// page returns the part of a list that the request asks for. The list is sorted by
// key, so that a page begins in the right place even if the item before it has gone.
func page[T any](r *request, items []T, key func(T) string) (some []T, next string) {
	limit, after := param(r, "limit", positive), param(r, "after", strict.Text)
	start := sort.Search(len(items), func(i int) bool { return key(items[i]) > after })
	return firstPage(items[start:], limit, key)
}

// pageInOrder is like page, for a list that is in the order of the documents and not sorted by key.
// If the item before the page has gone, the request is refused.
func pageInOrder[T any](r *request, items []T, key func(T) string) (some []T, next string) {
	limit, after := param(r, "limit", positive), param(r, "after", strict.Text)
	i := slices.IndexFunc(items, func(item T) bool { return key(item) == after })
	if after != "" && i < 0 && r.err == nil {
		r.err = badParameter("after", fmt.Errorf("%q is no longer in the list; start again", after))
	}
	return firstPage(items[i+1:], limit, key)
}

// firstPage returns up to limit items, or all if limit is 0. If more follow, next is the key of
// the last one returned. The page is never nil, so that an empty one is [] in JSON.
func firstPage[T any](items []T, limit int, key func(T) string) (some []T, next string) {
	if limit > 0 && len(items) > limit {
		return items[:limit], key(items[limit-1])
	}
	return append([]T{}, items...), ""
}
