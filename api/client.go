package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/parley-sdn/parley/document"
)

// Client calls a controller. A refusal is an *Error.
type Client struct {
	Server string       // like http://127.0.0.1:7680
	HTTP   *http.Client // if nil, one that waits for a minute
}

// Apply stores all the documents in the files, or none.
func (c Client) Apply(ctx context.Context, files ...document.File) (Applied, error) {
	return c.upload(ctx, "/v1/apply", files)
}

// DryRun tells what Apply would do, and stores nothing.
func (c Client) DryRun(ctx context.Context, files ...document.File) (Applied, error) {
	return c.upload(ctx, "/v1/apply?dry_run=true", files)
}

// Allocations returns what each active endpoint gets now.
func (c Client) Allocations(ctx context.Context) (result Allocations, err error) {
	err = c.call(ctx, http.MethodGet, "/v1/allocations", "", nil, &result)
	return result, err
}

// Status returns the state of the switches, racks and agents.
func (c Client) Status(ctx context.Context) (result Status, err error) {
	err = c.call(ctx, http.MethodGet, "/v1/status", "", nil, &result)
	return result, err
}

// Discover probes the connected switches, and asks for the given IPv4 addresses.
func (c Client) Discover(ctx context.Context, scan ...netip.Prefix) (result Network, err error) {
	query := url.Values{}
	for _, prefix := range scan {
		query.Add("scan", prefix.String())
	}
	err = c.call(ctx, http.MethodPost, "/v1/discover?"+query.Encode(), "", nil, &result)
	return result, err
}

func (c Client) upload(ctx context.Context, path string, files []document.File) (result Applied, err error) {
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	for _, file := range files {
		part, _ := form.CreateFormFile("file", file.Name) // a Buffer takes all writes
		_, _ = part.Write(file.Data)
	}
	_ = form.Close()
	err = c.call(ctx, http.MethodPost, path, form.FormDataContentType(), &body, &result)
	return result, err
}

func (c Client) call(ctx context.Context, method, path, contentType string, body io.Reader, result any) error {
	request, err := http.NewRequestWithContext(ctx, method, strings.TrimSuffix(c.Server, "/")+path, body)
	if err != nil {
		return err
	}
	if body != nil {
		request.Header.Set("Content-Type", contentType)
	}
	if c.HTTP == nil {
		c.HTTP = &http.Client{Timeout: time.Minute}
	}
	response, err := c.HTTP.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("no answer from a controller at %s: %w", c.Server, failure.Err)
	} else if err != nil {
		return err
	}
	defer response.Body.Close()

	decoder := json.NewDecoder(response.Body)
	if response.StatusCode >= http.StatusBadRequest {
		refusal := &Error{Status: response.StatusCode}
		if decoder.Decode(refusal) != nil || refusal.Message == "" {
			refusal.Message = fmt.Sprintf("%s answered %s", c.Server, response.Status)
		}
		return refusal
	}
	if err := decoder.Decode(result); err != nil {
		return fmt.Errorf("%s does not answer like a controller: %w", c.Server, err)
	}
	return nil
}
