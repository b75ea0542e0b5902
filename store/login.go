package store

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// A login puts a user's token on each call to etcd, and gets a new token when one is needed.
//
// etcd's client can do that too, but it cannot be made while etcd is down, and it sends the
// password anew for each renewal of a lease, which costs etcd a deliberately slow hash.
type login struct {
	user, password string
	token          atomic.Pointer[string] // nil if a new one is needed; empty if etcd asks for none
}

func (l *login) dialOptions() []grpc.DialOption {
	return []grpc.DialOption{grpc.WithChainUnaryInterceptor(l.call), grpc.WithChainStreamInterceptor(l.stream)}
}

// call makes a call with a token, and once more if etcd refuses the token. etcd has then done nothing.
func (l *login) call(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	if _, isLogin := request.(*etcdserverpb.AuthenticateRequest); isLogin {
		return invoke(ctx, method, request, reply, conn, options...)
	}
	attempt := func() error {
		signed, err := l.sign(ctx, conn, options)
		if err != nil {
			return err
		}
		err = invoke(signed, method, request, reply, conn, options...)
		// A restored etcd does not refuse a token from after its backup, but leaves the call unanswered.
		if isStaleToken(err) || status.Code(err) == codes.DeadlineExceeded {
			l.token.Store(nil)
		}
		return err
	}
	if err := attempt(); !isStaleToken(err) {
		return err
	}
	return attempt()
}

// stream opens a stream with a token. If that is stale, the stream fails, and the next call replaces it.
func (l *login) stream(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	signed, err := l.sign(ctx, conn, options)
	if err != nil {
		return nil, err
	}
	return open(signed, desc, conn, method, options...)
}

// sign returns a context that carries the token. It logs in first if there is none.
func (l *login) sign(ctx context.Context, conn *grpc.ClientConn, options []grpc.CallOption) (context.Context, error) {
	token := l.token.Load()
	if token == nil {
		request := &etcdserverpb.AuthenticateRequest{Name: l.user, Password: l.password}
		reply, err := etcdserverpb.NewAuthClient(conn).Authenticate(ctx, request, options...)
		switch cause := rpctypes.Error(err); {
		case errors.Is(cause, rpctypes.ErrAuthFailed):
			return nil, fmt.Errorf("log in as %q: %w", l.user, cause)
		case err != nil && !errors.Is(cause, rpctypes.ErrAuthNotEnabled):
			return nil, err
		}
		token = new(reply.GetToken())
		l.token.Store(token)
	}
	if *token == "" {
		return ctx, nil
	}
	return metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, *token), nil
}

// isStaleToken reports whether a token has expired, is older than a change of the users, or is needed now and was not before.
func isStaleToken(err error) bool {
	cause := rpctypes.Error(err)
	return errors.Is(cause, rpctypes.ErrInvalidAuthToken) || errors.Is(cause, rpctypes.ErrAuthOldRevision) || errors.Is(cause, rpctypes.ErrUserEmpty)
}
