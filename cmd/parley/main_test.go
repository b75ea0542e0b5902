package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"parley": main, "http": call, "status": status, "until": until})
}

func TestScripts(t *testing.T) {
	examples, err := filepath.Abs("../../examples")
	if err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{
		Dir:           "testdata",
		UpdateScripts: os.Getenv("UPDATE_SCRIPTS") != "",
		Setup: func(env *testscript.Env) error {
			for _, name := range []string{"HTTP", "HTTP2", "ETCD"} {
				env.Setenv(name, labtest.FreeAddress(t))
			}
			return os.CopyFS(filepath.Join(env.WorkDir, "examples"), os.DirFS(examples))
		},
	})
}

// call is "http METHOD URL [FILE [HEADER:VALUE]]". It prints the status and the body.
func call() {
	var body io.Reader
	if len(os.Args) > 3 {
		body, _ = os.Open(os.Args[3])
	}
	request, _ := http.NewRequest(os.Args[1], "http://"+os.Args[2], body)
	if len(os.Args) > 4 {
		key, value, _ := strings.Cut(os.Args[4], ":")
		request.Header.Set(key, value)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		fmt.Println(err)
		return
	}
	defer response.Body.Close()
	fmt.Println(response.Status)
	_, _ = io.Copy(os.Stdout, response.Body)
}

// status is "status N ARG...". It succeeds if parley exits with N.
func status() {
	want := os.Args[1]
	os.Args = os.Args[1:]
	if got := strconv.Itoa(run()); got != want {
		fmt.Fprintln(os.Stderr, "exit status", got)
		os.Exit(1)
	}
}

// until is "until URL TEXT". It waits until the answer to a GET has the text.
func until() {
	var body []byte
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if response, err := http.Get("http://" + os.Args[1]); err == nil {
			body, _ = io.ReadAll(response.Body)
			response.Body.Close()
		}
		if strings.Contains(string(body), os.Args[2]) {
			return
		}
	}
	fmt.Printf("%s", body)
	os.Exit(1)
}
