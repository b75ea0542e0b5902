package api

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"mime/multipart"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/units"
)

// Client calls a controller. A refusal is an *Error.
type Client struct {
	Server string       // like http://127.0.0.1:7680
	Token  string       // sent with each request, unless it is empty
	HTTP   *http.Client // http.DefaultClient if nil
}

// Filter narrows a list. A field that is zero has no effect. A route refuses the fields that it does not take.
type Filter struct {
	Host, Rack string
	Service    string // with all that is under it
	Direction  string
	Limited    bool       // just endpoints that want more
	Free       units.Rate // just places with this much room in both directions
	// Limit is the length of a page, and After the Next of the page before.
	Limit int
	After string
}

func (f Filter) query() url.Values {
	q := url.Values{}
	setUnlessZero(q, "host", f.Host)
	setUnlessZero(q, "rack", f.Rack)
	setUnlessZero(q, "service", f.Service)
	setUnlessZero(q, "direction", f.Direction)
	setUnlessZero(q, "limited", f.Limited)
	setUnlessZero(q, "limit", f.Limit)
	setUnlessZero(q, "after", f.After)
	if f.Free != 0 {
		q.Set("free", fmt.Sprintf("%dbit", f.Free))
	}
	return q
}

// Write says how a write is made.
type Write struct {
	DryRun bool // tell what it would do, and store nothing
	// IfMatch, unless it is empty, makes the write fail if the documents have changed. For a
	// Delete of one document it is that Document's ETag. Otherwise it is the ETag of an earlier Applied.
	IfMatch string
}

func (w Write) request(method, path string) request {
	r := request{method: method, path: path, query: url.Values{}, header: http.Header{}}
	setUnlessZero(r.query, "dry_run", w.DryRun)
	if w.IfMatch != "" {
		r.header.Set("If-Match", w.IfMatch)
	}
	return r
}

// Apply stores all the documents in the files, or none.
func (c Client) Apply(ctx context.Context, w Write, files ...document.File) (Applied, error) {
	r := w.request(http.MethodPost, "/v1/apply")
	body := new(bytes.Buffer)
	form := multipart.NewWriter(body)
	for _, file := range files {
		part, _ := form.CreateFormFile("file", file.Name) // a Buffer takes all writes
		_, _ = part.Write(file.Data)
	}
	_ = form.Close()
	r.header.Set("Content-Type", form.FormDataContentType())
	r.body = body
	return call[Applied](ctx, c, r)
}

// Delete removes all the documents, or none.
func (c Client) Delete(ctx context.Context, w Write, ids ...document.ID) (Applied, error) {
	if len(ids) == 1 {
		path := "/v1/" + ids[0].Kind.Plural() + "/" + url.PathEscape(ids[0].Name)
		return call[Applied](ctx, c, w.request(http.MethodDelete, path))
	}
	r := w.request(http.MethodPost, "/v1/apply")
	for _, id := range ids {
		r.query.Add("delete", id.String())
	}
	return call[Applied](ctx, c, r)
}

// Rollback returns the given documents, or all if none is given, to how they were after the Record
// with the number to. If to is 0, it undoes their last change.
func (c Client) Rollback(ctx context.Context, w Write, to int64, ids ...document.ID) (Applied, error) {
	r := w.request(http.MethodPost, "/v1/rollback")
	setUnlessZero(r.query, "to", to)
	for _, id := range ids {
		r.query.Add("document", id.String())
	}
	return call[Applied](ctx, c, r)
}

// Documents returns the stored documents of a kind.
func (c Client) Documents(ctx context.Context, kind document.Kind, f Filter) (Documents, error) {
	return get[Documents](ctx, c, "/v1/"+kind.Plural(), f.query())
}

// History returns the changes to some documents, or to all.
func (c Client) History(ctx context.Context, f Filter, ids ...document.ID) (History, error) {
	q := f.query()
	for _, id := range ids {
		q.Add("document", id.String())
	}
	return get[History](ctx, c, "/v1/history", q)
}

// Record returns one change, with its diffs.
func (c Client) Record(ctx context.Context, number int64) (Record, error) {
	return get[Record](ctx, c, "/v1/history/"+strconv.FormatInt(number, 10), nil)
}

// Allocations returns what each active endpoint gets now.
func (c Client) Allocations(ctx context.Context, f Filter) (Allocations, error) {
	return get[Allocations](ctx, c, "/v1/allocations", f.query())
}

// WatchAllocations yields the Allocations once a second. Unless the caller stops first, the last
// thing that it yields is the error that ended the stream.
func (c Client) WatchAllocations(ctx context.Context, f Filter) iter.Seq2[Allocations, error] {
	return func(yield func(Allocations, error) bool) {
		body, err := c.open(ctx, request{method: http.MethodGet, path: "/v1/allocations/stream", query: f.query()})
		if err != nil {
			yield(Allocations{}, err)
			return
		}
		defer body.Close()
		for events := bufio.NewReader(body); ; {
			var a Allocations
			if err := readEvent(events, &a); err != nil {
				ended := fmt.Errorf("the stream from %s has ended: %w", c.Server, err)
				yield(Allocations{}, cmp.Or(ctx.Err(), ended))
				return
			}
			if !yield(a, nil) {
				return
			}
		}
	}
}

// readEvent decodes the JSON in the next data line of a stream of server-sent events.
func readEvent(events *bufio.Reader, into any) error {
	for {
		line, err := events.ReadBytes('\n')
		if err != nil {
			return err
		}
		if data, isData := bytes.CutPrefix(line, []byte("data: ")); isData {
			return json.Unmarshal(data, into)
		}
	}
}

// Services returns the tree on the Filter's Host or Rack, or else on the fabric.
func (c Client) Services(ctx context.Context, f Filter) (Services, error) {
	return get[Services](ctx, c, "/v1/services", f.query())
}

// Explain tells why the Filter's Service gets what it gets.
func (c Client) Explain(ctx context.Context, f Filter) (Explanation, error) {
	return get[Explanation](ctx, c, "/v1/explain", f.query())
}

// Classify tells what a packet like "tcp 10.0.1.1:40000 > 10.0.2.1:5201" is charged to.
func (c Client) Classify(ctx context.Context, packet string) (Charges, error) {
	return get[Charges](ctx, c, "/v1/classify", url.Values{"packet": {packet}})
}

// Headroom returns the guarantee that is still free on each host and rack, and on the fabric.
func (c Client) Headroom(ctx context.Context, f Filter) (Headroom, error) {
	return get[Headroom](ctx, c, "/v1/headroom", f.query())
}

// Status returns the state of the controllers, switches, racks and agents.
func (c Client) Status(ctx context.Context) (Status, error) {
	return get[Status](ctx, c, "/v1/status", nil)
}

// Discover probes the connected switches, and asks for the given IPv4 addresses.
func (c Client) Discover(ctx context.Context, scan ...netip.Prefix) (Network, error) {
	q := url.Values{}
	for _, prefix := range scan {
		q.Add("scan", prefix.String())
	}
	return call[Network](ctx, c, request{method: http.MethodPost, path: "/v1/discover", query: q})
}
