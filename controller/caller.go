package controller

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/internal/credentials/identity"
)

// authorize refuses a caller whose certificate has another role, or another name unless that is empty.
// A listener with no TLS lets in everyone.
func authorize(ctx context.Context, role identity.Role, name string) error {
	caller, _ := grpcpeer.FromContext(ctx)
	secured, ok := caller.AuthInfo.(credentials.TLSInfo)
	if !ok {
		return nil
	}
	if has, named := identity.Of(secured.State); has != role || name != "" && named != name {
		return status.Errorf(codes.PermissionDenied, "the certificate is that of %s %q, not of %s %.100q", has, named, role, name)
	}
	return nil
}
