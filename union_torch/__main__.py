from union_torch.cli import run

if __name__ == "__main__":
    run()
