// Package browsertest opens a page in headless Chromium, for tests.
//
// A test acts on a [Page] through CSS selectors, and waits for what it expects.
// Any step that fails ends the test, and an error in the browser's console fails
// it too. The program chromium must be installed.
package browsertest

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// browserTimeout bounds a page's whole life, so that a selector that finds nothing cannot hang its test.
const browserTimeout = 3 * time.Minute

// Page is a browser tab. It closes with its test, and fails that if the console has had an error.
type Page struct {
	t   *testing.T
	ctx context.Context
}

// Open loads a URL on loopback. The browser can resolve no name.
func Open(t *testing.T, url string, width, height int64) Page {
	t.Helper()
	labtest.NeedPrograms(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"),
		chromedp.NoSandbox,
		chromedp.DisableGPU,
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)
	ctx, cancel := context.WithTimeout(context.Background(), browserTimeout)
	ctx, endBrowser := chromedp.NewExecAllocator(ctx, options...)
	ctx, endTab := chromedp.NewContext(ctx)
	p := Page{t, ctx}
	t.Cleanup(cancel)
	t.Cleanup(endBrowser)
	p.do(chromedp.EmulateViewport(width, height))
	messages := chromedp.Console(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for m, err := range messages {
			if err != nil || m.Type != chromedp.ConsoleError {
				continue
			}
			// A page that has no token yet is refused, and that is no fault of the page.
			if !strings.Contains(fmt.Sprint(m), "status of 401") {
				t.Errorf("in the console: %v", m)
			}
		}
	}()
	t.Cleanup(func() {
		endTab()
		<-done
	})
	p.do(chromedp.Navigate(url))
	return p
}

func (p Page) do(steps ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	if err := chromedp.Do(p.ctx, steps...); err != nil {
		p.t.Fatal(err)
	}
}

// Click clicks with the mouse on what a selector finds.
func (p Page) Click(selector string) {
	p.t.Helper()
	p.do(chromedp.Click(chromedp.CSS(selector)))
}

// Type types into what a selector finds.
func (p Page) Type(selector, text string) {
	p.t.Helper()
	p.do(chromedp.SendKeys(chromedp.CSS(selector), text))
}

// Expect waits until the value of a JavaScript expression, as a string, holds some text.
func (p Page) Expect(expression, text string) {
	p.t.Helper()
	labtest.Eventually(p.t, func() error {
		got, err := chromedp.Run(p.ctx, chromedp.Evaluate[string]("String("+expression+")"))
		if err == nil && !strings.Contains(got, text) {
			err = fmt.Errorf("%s is %q, without %q", expression, got, text)
		}
		return err
	})
}

// ExpectText waits until what a selector finds shows some text.
func (p Page) ExpectText(selector, text string) {
	p.t.Helper()
	p.Expect(fmt.Sprintf("document.querySelector(%q)?.innerText", selector), text)
}

// Scheme makes the browser prefer "light" or "dark".
func (p Page) Scheme(scheme string) {
	p.t.Helper()
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	if _, err := chromedp.Call(p.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features}); err != nil {
		p.t.Fatal(err)
	}
}

// Screenshot saves NAME.png in the folder PARLEY_SCREENSHOTS, if that is set.
func (p Page) Screenshot(name string) {
	p.t.Helper()
	if dir := os.Getenv("PARLEY_SCREENSHOTS"); dir != "" {
		image, err := chromedp.Run(p.ctx, chromedp.CaptureScreenshot())
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name+".png"), image, 0o644)
		}
		if err != nil {
			p.t.Fatal(err)
		}
	}
}

// Linger runs steps with a pause before each, so that charts fill. It skips the steps too, unless screenshots are taken.
func (p Page) Linger(each time.Duration, steps ...func()) {
	for _, step := range steps {
		if os.Getenv("PARLEY_SCREENSHOTS") != "" {
			time.Sleep(each)
			step()
		}
	}
}
