package controller

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/internal/credentials/identity"
)

// authorize refuses a caller unless its certificate has the given role and name. An empty name
// stands for any. A listener with no TLS lets in everyone.
func authorize(ctx context.Context, role identity.Role, name string) error {
	caller, _ := grpcpeer.FromContext(ctx)
	secured, ok := caller.AuthInfo.(credentials.TLSInfo)
	if !ok {
		return nil
	}
	callerRole, callerName := identity.Of(secured.State)
	isWrongName := name != "" && callerName != name
	if callerRole != role || isWrongName {
		return status.Errorf(codes.PermissionDenied, "the certificate is that of %s %q, not of %s %.100q", callerRole, callerName, role, name)
	}
	return nil
}
