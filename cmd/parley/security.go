package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/transport/address"
)

// security holds the flags that let a controller or an agent use addresses beyond loopback.
type security struct {
	dir      string
	insecure bool
}

func securityFlags(cmd *cobra.Command) *security {
	s := new(security)
	cmd.Flags().StringVar(&s.dir, "tls", "", "its `folder` from \"parley certs\", for TLS on all that is not a Unix socket")
	cmd.Flags().BoolVar(&s.insecure, "insecure", false, "allow addresses beyond loopback, without TLS and credentials")
	return s
}

// check validates the addresses of a flag. missing names what the user must still give to protect
// the connection. Unless that is empty or --insecure is set, an address beyond loopback is refused.
func (s *security) check(flag, missing string, addresses ...string) error {
	for _, text := range addresses {
		local, err := address.IsLocal(text)
		if err != nil {
			return fmt.Errorf("--%s: %w", flag, err)
		}
		if !local && missing != "" && !s.insecure {
			return failure{fmt.Errorf("--%s %s is beyond loopback, where nothing would protect the connection; give it %s, or add --insecure", flag, text, missing)}
		}
	}
	return nil
}

// missingTLS returns "--tls" if that flag is not given, for use with check.
func (s *security) missingTLS() string {
	if s.dir == "" {
		return "--tls"
	}
	return ""
}

// load reads the --tls folder, and returns nil without that flag. The certificate must
// not have expired, and must have the given role. If name is set, it must have that name too.
func (s *security) load(role identity.Role, name string) (*tls.Config, error) {
	if s.dir == "" {
		return nil, nil
	}
	config, err := identity.Load(s.dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("--tls: %w; name the folder of one holder, like parley-certs/controller or parley-certs/hosts/NAME", err)
	} else if err != nil {
		return nil, fmt.Errorf("--tls: %w", err)
	}
	ownRole, ownName := identity.Own(config)
	wrongName := name != "" && ownName != name
	if ownRole != role || wrongName {
		wanted := strings.TrimSpace(string(role) + " " + name)
		return nil, fmt.Errorf("--tls: %s is the folder of %s %q, not of this %s", s.dir, ownRole, ownName, wanted)
	}
	if end := config.Certificates[0].Leaf.NotAfter; time.Now().After(end) {
		return nil, fmt.Errorf("--tls: the certificate in %s expired on %s; renew it with \"parley certs --renew\"", s.dir, end.Format(time.DateOnly))
	}
	// A controller that does not trust its own certificate could talk to no other controller.
	if err := identity.TrustsItself(config); role == identity.Controller && err != nil {
		return nil, fmt.Errorf("--tls: %s and %s in %s do not go together: %w", identity.CertFile, identity.AuthorityFile, s.dir, err)
	}
	return config, nil
}
