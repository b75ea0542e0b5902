package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestEveryCommandHasExamplesThatParse(t *testing.T) {
	word := regexp.MustCompile(`'[^']*'|\S+`)
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		for _, child := range cmd.Commands() {
			visit(child)
		}
		if cmd.Example == "" && !cmd.HasSubCommands() {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(cmd.Example) {
			_, line, _ = strings.Cut(regexp.MustCompile(` [>|] [\w.]+\n?$`).ReplaceAllString(line, ""), "parley ")
			root, ran := newRoot(), false
			args := word.FindAllString(line, -1)
			found, _, _ := root.Find(args)
			found.RunE = func(*cobra.Command, []string) error {
				ran = true
				return nil
			}
			root.SetArgs(args)
			if err := root.Execute(); err != nil || !ran {
				t.Errorf("%s: %v", line, err)
			}
		}
	}
	visit(newRoot())
}
