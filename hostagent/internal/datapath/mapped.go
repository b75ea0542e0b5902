package datapath

import (
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// mapped is an eBPF array in this process's memory. The kernel uses it at the
// same time, so its fields are read and written atomically.
type mapped[T any] struct {
	items  []T
	memory []byte
}

func mapArray[T any](m *ebpf.Map) (mapped[T], error) {
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return mapped[T]{}, err
	}
	return mapped[T]{unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), m.MaxEntries()), memory}, nil
}

func (m *mapped[T]) close() {
	if m.memory != nil {
		_ = unix.Munmap(m.memory)
	}
	*m = mapped[T]{}
}

func sizeOf[T any]() uint32 {
	var value T
	return uint32(unsafe.Sizeof(value))
}
