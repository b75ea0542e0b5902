package store

import (
	"bytes"
	"maps"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// A keyspace is a copy of some of etcd's keys.
type keyspace map[string]*mvccpb.KeyValue

// keysOf collects all that the reads of a transaction found.
func keysOf(reply *clientv3.TxnResponse) keyspace {
	k := keyspace{}
	for _, answer := range reply.Responses {
		for _, kv := range answer.GetResponseRange().GetKvs() {
			k[string(kv.Key)] = kv
		}
	}
	return k
}

// value returns what a key holds, or "" if it is absent.
func (k keyspace) value(key string) string { return string(k[key].GetValue()) }

// under returns the keys that have a prefix, in order.
func (k keyspace) under(prefix string) (found []*mvccpb.KeyValue) {
	for key, kv := range k {
		if strings.HasPrefix(key, prefix) {
			found = append(found, kv)
		}
	}
	slices.SortFunc(found, func(a, b *mvccpb.KeyValue) int { return bytes.Compare(a.Key, b.Key) })
	return found
}

// A mutation puts or deletes a key. The parts of a large write store it, so its fields must keep their names.
type mutation struct {
	Key, Value string
	Delete     bool
	Prefix     bool // it deletes every key that starts with Key
}

func putKey(key, value string) mutation   { return mutation{Key: key, Value: value} }
func deleteKey(key string) mutation       { return mutation{Key: key, Delete: true} }
func deletePrefix(prefix string) mutation { return mutation{Key: prefix, Delete: true, Prefix: true} }

func (m mutation) op() clientv3.Op {
	switch {
	case m.Prefix:
		return clientv3.OpDelete(m.Key, clientv3.WithPrefix())
	case m.Delete:
		return clientv3.OpDelete(m.Key)
	}
	return clientv3.OpPut(m.Key, m.Value)
}

func opsOf(list []mutation) (ops []clientv3.Op) {
	for _, m := range list {
		ops = append(ops, m.op())
	}
	return ops
}

// apply does to the copy what a mutation at some revision does to etcd.
func (k keyspace) apply(m mutation, revision int64) {
	switch {
	case m.Prefix:
		maps.DeleteFunc(k, func(key string, _ *mvccpb.KeyValue) bool { return strings.HasPrefix(key, m.Key) })
	case m.Delete:
		delete(k, m.Key)
	default:
		k[m.Key] = &mvccpb.KeyValue{Key: []byte(m.Key), Value: []byte(m.Value), ModRevision: revision}
	}
}
