package main

import (
	"errors"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/hostagent"
	"github.com/parley-sdn/parley/lab"
)

type doctorResult struct {
	Agent []api.Check `json:"agent,omitempty"`
	Lab   []api.Check `json:"lab,omitempty"`
}

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "doctor [agent|lab]", Short: "Tell what this machine has and lacks for an agent or a lab",
		Long: "Tell what this machine has and lacks for an agent or a lab, each with its remedy. It changes nothing.\n" +
			"It exits with 1 if something is lacking for the one that you name, or for an agent if you name neither.",
		Example:   "  sudo parley doctor\n  sudo parley doctor agent --interface eth0 -o json",
		ValidArgs: []string{"agent", "lab"}, Args: cobra.MatchAll(cobra.MaximumNArgs(1), cobra.OnlyValidArgs),
	}
	var c hostagent.Config
	interfaceFlags(cmd, &c)
	out := outputFlag(cmd)
	cmd.RunE = action(func(_ *cobra.Command, args []string) error {
		var result doctorResult
		var decisive []api.Check // the checks that set the exit status
		switch {
		case len(args) == 0:
			result = doctorResult{Agent: hostagent.Check(c), Lab: lab.Check()}
			decisive = result.Agent
		case args[0] == "agent":
			result.Agent = hostagent.Check(c)
			decisive = result.Agent
		default:
			result.Lab = append(checksForLabAgents(), lab.Check()...)
			decisive = result.Lab
		}
		err := emit(out, result, nil, func(w io.Writer, r doctorResult) { show.Checks(w, r.Agent, r.Lab) })
		lacking := slices.ContainsFunc(decisive, func(c api.Check) bool { return c.State == api.CheckLacking })
		if err == nil && lacking {
			return errors.New("something is lacking")
		}
		return err
	})
	return cmd
}

// checksForLabAgents returns those of an agent's checks that do not depend on an interface of this machine.
func checksForLabAgents() []api.Check {
	checks := hostagent.Check(hostagent.Config{Interface: "lo"})
	return slices.DeleteFunc(checks, func(c api.Check) bool { return !slices.Contains([]string{"kernel", "programs", "qdiscs"}, c.Name) })
}
