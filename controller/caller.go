package controller

import (
	"context"
	"net/netip"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/loop/joining"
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

// certificateOf returns what an authorized caller's certificate lets it claim, or nil on a listener with no TLS.
func certificateOf(ctx context.Context) *joining.Certificate {
	caller, _ := grpcpeer.FromContext(ctx)
	secured, ok := caller.AuthInfo.(credentials.TLSInfo)
	if !ok {
		return nil
	}
	leaf := secured.State.PeerCertificates[0] // the handshake has demanded one
	certificate := &joining.Certificate{Racks: identity.Racks(leaf)}
	for _, ip := range leaf.IPAddresses {
		address, _ := netip.AddrFromSlice(ip)
		certificate.Addresses = append(certificate.Addresses, address.Unmap())
	}
	return certificate
}
