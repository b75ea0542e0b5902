package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// callTimeout bounds every call but a stream, so that a controller that hangs does not hang its caller.
const callTimeout = time.Minute

type request struct {
	method, path string
	query        url.Values
	header       http.Header
	body         io.Reader
}

// setUnlessZero sets a query parameter, but leaves it out if its value is zero.
func setUnlessZero[T comparable](q url.Values, key string, value T) {
	var zero T
	if value != zero {
		q.Set(key, fmt.Sprint(value))
	}
}

func get[T any](ctx context.Context, c Client, path string, q url.Values) (T, error) {
	return call[T](ctx, c, request{method: http.MethodGet, path: path, query: q})
}

// call sends a request and decodes the JSON of its answer.
func call[T any](ctx context.Context, c Client, r request) (result T, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	body, err := c.open(ctx, r)
	if err != nil {
		return result, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&result); err != nil {
		return result, fmt.Errorf("%s does not answer like a controller: %w", c.Server, err)
	}
	return result, nil
}

// open sends a request and returns the body of the answer, which the caller must close. A refusal is an *Error.
func (c Client) open(ctx context.Context, r request) (io.ReadCloser, error) {
	sent, err := http.NewRequestWithContext(ctx, r.method, strings.TrimSuffix(c.Server, "/")+r.path, r.body)
	if err != nil {
		return nil, err
	}
	sent.URL.RawQuery = r.query.Encode()
	maps.Copy(sent.Header, r.header)
	if c.Token != "" {
		sent.Header.Set("Authorization", "Bearer "+c.Token)
	}
	response, err := cmp.Or(c.HTTP, http.DefaultClient).Do(sent)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return nil, fmt.Errorf("no answer from a controller or a lone agent at %s: %w", c.Server, failure.Err)
	} else if err != nil {
		return nil, err
	}
	if response.StatusCode < http.StatusBadRequest {
		return response.Body, nil
	}
	defer response.Body.Close()
	return nil, c.readRefusal(response, sent.URL.Scheme)
}

// readRefusal decodes an answer with an error status. It may come from something other than the API, such as a proxy.
func (c Client) readRefusal(response *http.Response, scheme string) *Error {
	refusal := &Error{Status: response.StatusCode}
	err := json.NewDecoder(response.Body).Decode(refusal)
	if err != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("%s answered %s", c.Server, response.Status)
		if response.StatusCode == http.StatusBadRequest && scheme == "http" { // how a TLS server answers plain HTTP
			refusal.Message += "; if it has TLS, write https://"
		}
	}
	return refusal
}
