# Build a static binary beside this file first:
#   CGO_ENABLED=0 GOOS=linux go build -o docker/meshnode ./cmd/meshnode
FROM scratch
# With no shell, copying a file is the way to make a folder. A new volume takes
# its owner from the folder that it is mounted on.
COPY --chown=65532:65532 Dockerfile /data/.keep
COPY --chown=65532:65532 Dockerfile /key/.keep
COPY meshnode /bin/meshnode
USER 65532:65532
ENTRYPOINT ["/bin/meshnode"]
