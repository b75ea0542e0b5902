package wire

// MostJoinAddresses bounds the addresses that an agent tells when it joins a rack.
const MostJoinAddresses = 1024
