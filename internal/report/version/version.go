// Package version names the release that is running.
package version

import "runtime/debug"

// Get returns what the go command stamped into the binary: a tag, or a time and a commit.
func Get() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
