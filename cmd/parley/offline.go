package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/cmd/parley/internal/input"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/examples"
	"github.com/parley-sdn/parley/internal/loop/discovery"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent"
)

// loadPolicy reads documents, and validates and admits them as a controller would.
func loadPolicy(read func() ([]document.File, error)) (*policy.Policy, []document.Document, error) {
	files, err := read()
	if err != nil {
		return nil, nil, err
	}
	return policy.Check(files...)
}

func initCommand() *cobra.Command {
	return &cobra.Command{
		Use: "init [FILE]", Short: "Write a commented topology and policy to start from", Args: cobra.MaximumNArgs(1),
		Example: "  parley init\n  parley init - | less",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			path := "parley.yaml"
			if len(args) > 0 {
				path = args[0]
			}
			if path == "-" {
				_, err := io.WriteString(cmd.OutOrStdout(), examples.Starter)
				return err
			}
			file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
			if errors.Is(err, os.ErrExist) {
				return fmt.Errorf("%s exists already, and is left as it is; name another file", path)
			} else if err != nil {
				return err
			}
			_, err = file.WriteString(examples.Starter)
			if err = errors.Join(err, file.Close()); err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s. Edit it, and then run: parley check -f %[1]s\n", path)
			}
			return err
		}),
	}
}

func schemaCommand() *cobra.Command {
	return &cobra.Command{
		Use: "schema", Short: "Print the JSON Schema of documents, for editors", Args: cobra.NoArgs,
		Example: "  parley schema > parley.schema.json",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			_, err := io.WriteString(cmd.OutOrStdout(), document.Schema)
			return err
		}),
	}
}

// checkResult is what "parley check" prints.
type checkResult struct {
	Documents []document.ID `json:"documents"`
	Racks     int           `json:"racks"`
	Hosts     int           `json:"hosts"`
	Services  int           `json:"services"`
	// Network is the merged topology, for programs that build it.
	Network  api.Network   `json:"network"`
	Warnings []api.Warning `json:"warnings,omitempty"`
	// Switches is left out for a site with more than mostSizedSwitches.
	Switches []orders.Needs `json:"switches,omitempty"`
	// growingRacks have a switch and subnets, so the hosts that join them need more than Switches tells.
	growingRacks []string
}

// mostSizedSwitches keeps "parley check" quick: the routes of a site grow with the square of its switches.
const mostSizedSwitches = 500

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check -f FILE", Short: "Validate and admit documents, offline", Args: cobra.NoArgs,
		Example: "  parley check -f examples/site.yaml",
	}
	files := fileFlag(cmd)
	out := outputFlag(cmd)
	cmd.RunE = action(func(*cobra.Command, []string) error {
		var result checkResult
		p, docs, err := loadPolicy(files)
		if err == nil {
			result = summarize(p)
		}
		for _, doc := range docs {
			result.Documents = append(result.Documents, doc.ID)
		}
		return emit(out, result, err, printCheckResult)
	})
	return cmd
}

// summarize counts the parts of an admitted policy, and collects its warnings.
func summarize(p *policy.Policy) checkResult {
	result := checkResult{
		Racks:    len(p.Topology.Racks),
		Hosts:    len(p.Topology.HostNames()),
		Services: len(p.Services),
		Network:  discovery.Describe(p.Topology),
		Warnings: warning.Of(p),
	}
	if len(p.Topology.Switches) <= mostSizedSwitches {
		result.Switches = switchagent.Needs(p)
		for _, rack := range p.Topology.Racks {
			if rack.Switch != nil && len(rack.Subnets) > 0 {
				result.growingRacks = append(result.growingRacks, rack.Name)
			}
		}
	}
	for _, r := range p.Expired(time.Now()) {
		expired := warning.NoEffect.About(r.At.String(), "this time has passed, so a controller would refuse the document")
		result.Warnings = append(result.Warnings, expired)
	}
	return result
}

func printCheckResult(w io.Writer, c checkResult) {
	fmt.Fprintf(w, "ok: %s, with %s, %s and %s (defaults included)\n",
		show.Count(len(c.Documents), "document", "documents"),
		show.Count(c.Racks, "rack", "racks"),
		show.Count(c.Hosts, "host", "hosts"),
		show.Count(c.Services, "service", "services"))
	show.Needs(w, c.Switches, c.growingRacks)
	show.Warnings(w, c.Warnings)
	if c.Racks == 0 {
		fmt.Fprintln(w, "No topology has racks, so the guarantees were not held against any capacity.")
	}
}

func allocateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "allocate -f FILE --demand FILE", Short: "Compute what each endpoint would get, offline", Args: cobra.NoArgs,
		Example: "  parley allocate -f examples/paper/dfs.yaml --demand examples/paper/dfs-all.csv",
	}
	files := fileFlag(cmd)
	out := outputFlag(cmd)
	path := cmd.Flags().String("demand", "", "a CSV `file` with the columns host,service,direction,rate, or - for standard input")
	_ = cmd.MarkFlagRequired("demand")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if paths, _ := cmd.Flags().GetStringArray("file"); *path == "-" && slices.Contains(paths, "-") {
			return errors.New("only one of -f and --demand can be standard input")
		}
		return nil
	}
	allocate := func() (result api.Allocations, err error) {
		p, _, err := loadPolicy(files)
		if err != nil {
			return result, err
		}
		file, err := input.File(*path, cmd.InOrStdin())
		if err != nil {
			return result, err
		}
		demands, err := input.Demands(p, file)
		if err != nil {
			return result, err
		}
		allocations, err := new(allocator.Allocator).Allocate(p, demands)
		if err != nil {
			return result, err
		}
		return api.Allocations{Endpoints: endpoint.List(demands, allocations, nil)}, nil
	}
	cmd.RunE = action(func(*cobra.Command, []string) error {
		result, err := allocate()
		return emit(out, result, err, show.Allocations)
	})
	return cmd
}
